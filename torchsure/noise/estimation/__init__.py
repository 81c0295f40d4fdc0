"""A file for each way to measure noise. They propose steps, and `choice` picks among them."""
