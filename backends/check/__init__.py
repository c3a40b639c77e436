"""Compare our results with the user's own function."""
