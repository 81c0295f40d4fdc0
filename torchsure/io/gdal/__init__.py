"""What GDAL knows of a file, through rasterio: its place, its masks and its sidecars."""
