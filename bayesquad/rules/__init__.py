"""Quadrature rules: nodes and weights that need no function values."""
