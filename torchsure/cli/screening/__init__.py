"""Heuristics that judge a file's values: what the command leaves alone, and what it warns of."""
