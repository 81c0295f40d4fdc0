"""The named methods, a file for each method or paper, and the table of their names."""
