"""The probability that a limit state is below zero."""
