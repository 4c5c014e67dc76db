"""The finest level of a simulator, helped by cheaper ones."""
