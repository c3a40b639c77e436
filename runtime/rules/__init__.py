"""Private: each relaxation rule, written once for every mode and backend."""
