"""Opening, masking, placing and writing rasters."""
