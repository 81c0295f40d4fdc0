"""Groups of similar patches, and the estimates within them."""
