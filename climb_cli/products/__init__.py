"""Products as the agencies deliver them, one module each. `catalogue` finds the right one for a path."""
