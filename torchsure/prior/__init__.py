"""The trained network of `learned-let`, and its weights."""
