"""Kernels in a form that can be evaluated quickly and integrated exactly."""
