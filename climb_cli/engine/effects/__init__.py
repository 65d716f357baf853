"""What real sensors do to a pair, one effect per module: how it is found, and how it is taken out."""
