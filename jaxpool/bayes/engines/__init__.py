"""The ways to explore a posterior density: quadrature, NUTS and variational inference."""
