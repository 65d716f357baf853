"""Whole tasks, for the commands and for Python callers. `climb_cli` exports the public ones."""
