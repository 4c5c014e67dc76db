"""The files that the package writes and reads back: checkpoints and rules."""
