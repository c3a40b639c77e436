"""Private: the choice of a backend, the check, compiled code and its cache."""
