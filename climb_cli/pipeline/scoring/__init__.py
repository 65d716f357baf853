"""Judging a cube, with or without a reference."""
