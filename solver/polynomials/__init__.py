"""Bound and narrow boxes by polynomial models, where the variables are few."""
