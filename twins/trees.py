"""Lay out scikit-learn's decision trees level by level, for `predictions.forest`."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np


class Tree(NamedTuple):
    """For each node. A row goes left if its feature is at most the threshold."""

    is_leaf: Any
    feature: Any
    threshold: Any
    left: Any
    right: Any
    #: with a column for each output
    value: Any


def _in_doubles(thresholds: Any) -> Any:
    """The last doubles that go left. scikit-learn rounds a feature to 32 bits first."""
    below = thresholds.astype(np.float32)
    below = np.where(below > thresholds, np.nextafter(below, np.float32(-np.inf)), below)
    tie = 0.5 * (below.astype(float) + np.nextafter(below, np.float32(np.inf)).astype(float))
    return np.where(tie.astype(np.float32) == below, tie, np.nextafter(tie, -np.inf))


def of_estimator(estimator: Any) -> Tree:
    own = estimator.tree_
    left, right, value = own.children_left, own.children_right, own.value[:, :, 0]
    return Tree(left < 0, own.feature, _in_doubles(own.threshold), left, right, value)


def of_histogram_predictor(predictor: Any) -> Tree:
    nodes = predictor.nodes
    feature, left, right = (nodes[name].astype(int) for name in ("feature_idx", "left", "right"))
    value = nodes["value"][:, None]
    return Tree(nodes["is_leaf"] > 0, feature, nodes["num_threshold"], left, right, value)


def levels_of(trees: Sequence[Tree]) -> list[tuple[Any, ...]]:
    """From the deepest. The last level gives the trees' values, though not in their order."""
    starts = np.cumsum([0, *(len(tree.value) for tree in trees)])[:-1]
    is_leaf, feature, threshold, left, right, value = map(np.concatenate, zip(*trees))
    offsets = np.repeat(starts, [len(tree.value) for tree in trees])
    nodes, position, found = starts, np.zeros(len(value), int), []
    while len(nodes):
        splits, leaves = nodes[~is_leaf[nodes]], nodes[is_leaf[nodes]]
        position[np.concatenate([splits, leaves])] = np.arange(len(nodes))
        children = left[splits] + offsets[splits], right[splits] + offsets[splits]
        found.append((splits, children, leaves))
        nodes = np.concatenate(children)
    return [
        (feature[splits], threshold[splits], *(position[side] for side in children), value[leaves])
        for splits, children, leaves in reversed(found)
    ]
