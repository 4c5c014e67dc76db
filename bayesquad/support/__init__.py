"""What every layer uses: errors, checks of input, limits, linear algebra and optimisation."""
