"""From stores to posteriors, estimates and maps. Nothing here needs a cluster."""
