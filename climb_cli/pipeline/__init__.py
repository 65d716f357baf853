"""Align, calibrate once per scene, then work tile by tile. Nothing here prints."""
