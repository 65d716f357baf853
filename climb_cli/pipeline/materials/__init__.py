"""Spectral libraries, learning a scene's materials, and the files that hold their maps."""
