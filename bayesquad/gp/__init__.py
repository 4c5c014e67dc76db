"""The Gaussian process: its posterior, its Newton basis, and the fit of its hyperparameters."""
