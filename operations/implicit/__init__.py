"""Solves inside a model: their enclosures, relaxations and derivatives."""
