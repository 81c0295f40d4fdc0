"""Image files, read and written by windows, with their metadata. Only NumPy is needed here."""
