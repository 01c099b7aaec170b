"""dynesty and quadrature: a likelihood and priors in, a posterior out."""
