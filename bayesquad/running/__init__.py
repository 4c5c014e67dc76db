"""Calls the user's function: in turn or on an executor, with no finished call ever lost."""
