"""Study files: the inputs, the model and the questions of a whole job, in TOML."""
