"""A module for each file format. `torchsure.io.catalogue` imports them on first use."""
