"""A small tanh network with seeded random weights, as a surrogate model to optimise over."""

import numpy as np

_random = np.random.default_rng(7)
W1, B1 = _random.normal(size=(12, 3)), _random.normal(size=12)
W2, B2 = _random.normal(size=(8, 12)) / 3, _random.normal(size=8)
W3 = _random.normal(size=8)


def predict(x):
    """Try x in [-1, 1]^3."""
    hidden = np.tanh(W1 @ x + B1)
    hidden = np.tanh(W2 @ hidden + B2)
    return W3 @ hidden
