"""Values in local names."""
