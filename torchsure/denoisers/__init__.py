"""Named methods: each is a transform with a rule and a solver."""
