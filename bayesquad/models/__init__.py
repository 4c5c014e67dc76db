"""From evaluations to a fitted kernel: the default model, or the user's own."""
