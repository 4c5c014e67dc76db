"""Model evidence: the integral of a likelihood that is known by its logarithm."""
