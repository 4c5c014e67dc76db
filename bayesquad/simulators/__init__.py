"""Programs, servers and hosted functions: what a study file can call."""
