"""Quadrature with the models and loops of BoTorch."""
