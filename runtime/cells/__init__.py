"""Values in memory: what lies in an array that changes, a list, an object or a closure."""
