"""Tensor plumbing that knows nothing of noise or wavelets. Internal."""
