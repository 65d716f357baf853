"""One module per command. Each function shows its whole run from top to bottom, and returns its report."""
