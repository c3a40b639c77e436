"""Registers in compiled code."""
