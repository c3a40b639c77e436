"""The numbers that a caller gives for each output, or for each variable of a problem."""

from __future__ import annotations

from typing import Any

import numpy as np

from .errors import BoxError
from .tapes import Floats, Shape


def checked_weights(given: Any, shape: Shape, what: str = "the weights") -> Floats:
    """A flat row, from what broadcasts to the shape."""
    try:
        weights = np.asarray(given).astype(float, casting="same_kind")
        flat = weights.shape == (int(np.prod(shape)),)  # as SciPy's solvers give them
        row = (weights if flat else np.broadcast_to(weights, shape)).flatten()
    except (TypeError, ValueError):
        raise BoxError(f"{what} must be real numbers of the shape {shape}") from None
    for k in np.flatnonzero(~np.isfinite(row))[:1]:
        raise BoxError(f"entry {k} of {what} is {row[k]}")
    return row
