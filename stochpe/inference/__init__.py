"""The engines: a likelihood and priors in, a posterior out."""
