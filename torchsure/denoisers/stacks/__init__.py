"""Stacks (Z, C, H, W), whose frames are denoised together."""
