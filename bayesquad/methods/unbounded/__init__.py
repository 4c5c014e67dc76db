"""Integrals with infinite ends, as means over the unit cube."""
