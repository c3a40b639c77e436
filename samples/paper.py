"""The four functions of "Adjoint Subgradient Calculation for McCormick Relaxations".

By Beckers, Mosenkis, Maier and Naumann, RWTH Aachen.
"""

import numpy as np


def example(z):
    """Example 1."""
    return np.exp(z[0]) * z[0] * z[1]


def listing(x1, x2):
    """Listings 1.3 to 1.6."""
    return np.sqrt(x1**2 + np.exp(x2) / x1)


def f(x):
    """Figure 1."""
    total = x[0]
    for i in range(len(x) - 1):
        # each variable over the one before it
        total += x[i + 1] / x[i]
    return np.exp(np.log(total))


def g(x):
    """Figure 2."""
    return -np.exp(-np.sum((x - 1) ** 2))
