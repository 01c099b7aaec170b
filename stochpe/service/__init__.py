"""A long-lived cluster, and jobs that go on after their submitter has left."""
