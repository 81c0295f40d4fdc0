"""Shrinkage rules: each one's formula, its divergence, and how its parameters are found."""
