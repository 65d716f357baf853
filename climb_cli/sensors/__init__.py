"""Multispectral sensors, and their response matrices for a given HSI."""
