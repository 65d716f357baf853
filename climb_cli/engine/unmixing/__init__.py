"""Endmembers, abundances and endmember variability. The equations' numbers are those of docs/materials.md."""
