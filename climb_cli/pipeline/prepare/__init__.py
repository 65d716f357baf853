"""Calibrating a pair once, and cutting it into tiles."""
