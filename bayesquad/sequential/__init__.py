"""Sequential Bayesian quadrature: where to evaluate next, when to stop, and the front door."""
