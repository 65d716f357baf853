"""What single file formats and kinds of path need, before GDAL may be trusted with them."""
