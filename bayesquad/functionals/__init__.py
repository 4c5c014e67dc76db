"""What is integrated: measures, densities, point values and their sums."""
