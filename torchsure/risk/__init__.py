"""Stein's unbiased risk estimate: divergences, the loss, and the normal equations."""
