"""MINPACK's Chebyquad. All residuals share the Chebyshev polynomials of each variable."""

import numpy as np


def residuals(x):
    n = len(x)
    shifted = 2 * x - 1
    previous, current = np.ones(n), shifted
    result = np.zeros(n)
    for degree in range(1, n + 1):
        integral = 1 / (1 - degree**2) if degree % 2 == 0 else 0.0
        result[degree - 1] = np.sum(current) / n - integral
        previous, current = current, 2 * shifted * current - previous
    return result


def chebyquad(x):
    """The usual start at n = 50 is x[j] = (j + 1)/51."""
    return np.sum(residuals(x) ** 2)
