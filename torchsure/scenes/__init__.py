"""Images too large for one call: windows read from a file, and Dask arrays."""
