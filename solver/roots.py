"""Bounds cover every root of a solve, and the user's function returns one. That gap stays open."""

from __future__ import annotations

import numpy as np

from ..operations.graph import Floats
from ..operations.intervals import ENCLOSE
from ..operations.roots import ROOT
from .model import Model
from .splitting import centre

#: relative; a single root is enclosed far more closely
_APART = 1e-5


def bound_of_several_roots(model: Model, node: Floats) -> float:
    """The objective's bound at the node's middle, if that may be feasible and has several roots."""
    graph = model.written.graph
    if ROOT not in graph.code:
        return np.inf
    x = model.admissible(np.array([centre(*ends) for ends in node[: model.size, :2].tolist()]))
    bounds = np.empty((len(graph.code), 2))
    bounds[: model.size] = x[:, None]
    ENCLOSE(graph, bounds, np.empty((0, 0, 2)))
    low, high = bounds[graph.code == ROOT].T
    (objective, *rows), ranges = graph.outputs, model.given_ranges
    may_hold = (bounds[rows, 0] <= ranges[:, 1]) & (bounds[rows, 1] >= ranges[:, 0])
    has_several = (high - low > _APART * (1.0 + np.abs(low))).any() and (low <= high).all()
    return float(bounds[objective, 0]) if has_several and may_hold.all() else np.inf
