"""The closed-form estimate that the default recipe starts from, and its errors."""
