"""From function values to an estimate: the GP model, its fit and its interval."""
