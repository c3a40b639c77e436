"""Polynomial models: each value of a list as a polynomial in the variables, with a remainder."""
