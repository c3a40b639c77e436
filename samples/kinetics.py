"""Fit the rate constants of A -> B -> C to concentrations of B, through explicit time steps.

The data are made up: they are near the curve for k = (0.9, 0.35).
"""

import numpy as np

STEP, STEPS_BETWEEN_SAMPLES = 0.1, 5
MEASURED = np.array([0.34, 0.51, 0.56, 0.55, 0.52, 0.47, 0.41, 0.36])


def advance(a, b, k):
    """One Euler step."""
    return a * (1 - STEP * k[0]), b * (1 - STEP * k[1]) + STEP * k[0] * a


def misfit(k):
    """Try k in [0.1, 2] x [0.1, 2]."""
    a, b, total = 1.0, 0.0, 0.0
    for measured in MEASURED:
        for _ in range(STEPS_BETWEEN_SAMPLES):
            a, b = advance(a, b, k)
        total += (b - measured) ** 2
    return total
