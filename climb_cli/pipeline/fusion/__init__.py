"""Fusing the tiles, and where they go."""
