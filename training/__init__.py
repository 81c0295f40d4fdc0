"""What makes the shipped weights. None of it is needed to use them."""
