"""The equations, as functions on arrays. Their symbols are defined in docs/conventions.md."""
