"""Private: operation lists, their sweeps and their analyses."""
