"""Private: from source, through a small IR, to the source of the sweeps."""
