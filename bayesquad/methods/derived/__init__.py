"""Anything that is computed from the outputs of a finished run, with no new calls."""
