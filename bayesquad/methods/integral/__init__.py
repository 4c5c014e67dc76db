"""Sequential Bayesian quadrature of L f, with a calibrated interval."""
