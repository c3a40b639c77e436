"""Cells in compiled code."""
