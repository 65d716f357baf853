"""From paths to an aligned pair."""
