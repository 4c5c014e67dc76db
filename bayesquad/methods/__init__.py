"""A folder for each method, with its model, its choice of points and its answer."""
