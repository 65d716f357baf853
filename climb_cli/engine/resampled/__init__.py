"""Images that were resampled before delivery: how that shows, and how their detail is brought back."""
