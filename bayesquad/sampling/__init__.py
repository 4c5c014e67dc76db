"""Samples of a cheap function: importance sampling, resampling, gaps and tails."""
