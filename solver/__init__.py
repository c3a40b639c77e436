"""Private: branch and bound over operation lists."""
