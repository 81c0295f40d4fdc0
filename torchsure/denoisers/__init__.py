"""What all methods share: the arguments, the way to white noise and back, the bases, tiles."""
