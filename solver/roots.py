"""Bounds cover every root of a solve, and the user's function returns one. That gap stays open."""

from __future__ import annotations

import numpy as np

from ..operations.graph import Floats
from ..operations.intervals import ranges_on
from ..operations.roots import ROOT
from .model import Model, Settings
from .splitting import centre

#: relative; a single root is enclosed far more closely
_APART = 1e-5


def bound_of_several_roots(model: Model, settings: Settings, node: Floats) -> float:
    """The objective's bound at the node's middle, if that may be feasible and has several roots.

    So it has where the tolerance of the user's solve is enough to hold the gap open.
    """
    graph = model.written.graph
    if ROOT not in graph.code:
        return np.inf
    x = model.admissible(np.array([centre(*ends) for ends in node[: model.size, :2].tolist()]))
    bounds = ranges_on(graph, np.stack([x, x], 1))
    low, high = bounds[graph.code == ROOT].T
    (objective, *rows), ranges = graph.outputs, model.given_ranges
    may_hold = (bounds[rows, 0] <= ranges[:, 1]) & (bounds[rows, 1] >= ranges[:, 0])
    least, most = bounds[objective]
    are_apart = (high - low > _APART * (1.0 + np.abs(low))).any()
    has_several = (are_apart or most - least > settings.tolerance(least)) and (low <= high).all()
    return float(least) if has_several and may_hold.all() else np.inf
