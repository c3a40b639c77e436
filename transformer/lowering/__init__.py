"""Lower the user's code to the IR."""
