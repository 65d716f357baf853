"""Text files as people type and save them."""
