"""A file for each step on the way from a capture to white noise of variance 1."""
