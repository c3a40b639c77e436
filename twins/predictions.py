"""What fitted models compute, on rows of features. `estimators` supplies their numbers."""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

from ..runtime.errors import UnsupportedCode
from .functions import AsWritten, cdist

Function = Callable[..., Any]


def _check_shape(shape: tuple[int, ...], features: int) -> None:
    if len(shape) != 2 or shape[1] != features:
        raise ValueError(f"the model takes rows of {features} features, not an array of {shape}")


def on_rows(
    features: int, on_nan: str, function: Function, X: Any, *more: Any, **options: Any
) -> Any:
    """`on_nan` says whether the model "raises" at NaN, "imputes" it or "passes" it on."""
    rows = np.asarray(X)
    _check_shape(np.shape(rows), features)
    if on_nan != "passes" and np.any(np.isnan(rows)):
        if on_nan == "raises":
            raise ValueError("a feature is NaN")
        _refuse_missing()
    return function(rows, *more, **options)


@AsWritten
def _refuse_missing() -> None:
    raise UnsupportedCode(
        "a tree may be given NaN, which it takes for a missing value",
        "Keep its features inside their domains.",
    )


def in_place(function: Function, X: Any) -> Any:
    X[...] = function(X)
    return X


def applied(function: Function, keywords: dict[str, Any], X: Any) -> Any:
    return function(X, **keywords)


def in_turn(steps: Sequence[Function], X: Any, **options: Any) -> Any:
    for step in steps[:-1]:
        X = step(X)
    return steps[-1](X, **options)


def side_by_side(parts: Sequence[Function], X: Any) -> Any:
    return np.column_stack([part(X) for part in parts])


def affine(matrix: Any, shift: Any, X: Any) -> Any:
    return X @ matrix + shift


def rescaled(centre: Any, scale: Any, shift: Any, X: Any) -> Any:
    return (X - centre) * scale + shift


def clipped(low: Any, high: Any, X: Any) -> Any:
    return np.clip(X, low, high)


def activated(name: str, X: Any) -> Any:
    if name == "relu":
        return np.maximum(X, 0.0)
    if name == "tanh":
        return np.tanh(X)
    if name == "logistic":
        return 0.5 + 0.5 * np.tanh(0.5 * X)
    return np.exp(X) if name == "exp" else X


def reshaped(shape: tuple[int, ...], X: Any) -> Any:
    return np.reshape(X, shape)


def monomials(powers: Sequence[Sequence[tuple[int, int]]], X: Any) -> Any:
    """Each column is a product of some (feature, exponent)."""
    columns = []
    for factors in powers:
        column = np.ones(len(X))
        for feature, exponent in factors:
            column = column * X[:, feature] ** exponent
        columns.append(column)
    return np.column_stack(columns)


def forest(levels: Sequence[tuple[Any, ...]], matrix: Any, shift: Any, X: Any) -> Any:
    """All trees at once, from their deepest level up. A level's splits come before its leaves."""
    rows = []
    for row in X:
        values = np.zeros((0, matrix.shape[1]))
        for features, thresholds, left, right, leaves in levels:
            goes_left = np.reshape(row[features] <= thresholds, (-1, 1))
            values = np.concatenate([np.where(goes_left, values[left], values[right]), leaves])
        rows.append(np.sum(values * matrix, axis=0) + shift)
    return np.array(rows)


# Kernels give a row for each of X, and a column for each of Y.


def constant_kernel(value: float, X: Any, Y: Any) -> Any:
    return np.full((len(X), len(Y)), value)


def sum_kernel(first: Function, second: Function, X: Any, Y: Any) -> Any:
    return first(X, Y) + second(X, Y)


def product_kernel(first: Function, second: Function, X: Any, Y: Any) -> Any:
    return first(X, Y) * second(X, Y)


def power_kernel(base: Function, exponent: float, X: Any, Y: Any) -> Any:
    return base(X, Y) ** exponent


def dot_kernel(factor: float, shift: float, X: Any, Y: Any) -> Any:
    return factor * (X @ Y.T) + shift


def tanh_kernel(inner: Function, X: Any, Y: Any) -> Any:
    return np.tanh(inner(X, Y))


def laplacian_kernel(gamma: float, X: Any, Y: Any) -> Any:
    return np.exp(-gamma * cdist(X, Y, "cityblock"))


def _squared_distances(length: Any, X: Any, Y: Any) -> Any:
    return np.sum(((X[:, None, :] - Y[None, :, :]) / length) ** 2, axis=2)


def matern_kernel(nu: float, length: Any, X: Any, Y: Any) -> Any:
    squared = _squared_distances(length, X, Y)
    if nu == math.inf:
        return np.exp(-0.5 * squared)
    r = np.sqrt(2.0 * nu * squared)
    if nu == 0.5:
        return np.exp(-r)
    return (1.0 + r) * np.exp(-r) if nu == 1.5 else (1.0 + r + 5.0 / 3.0 * squared) * np.exp(-r)


def rational_kernel(alpha: float, length: float, X: Any, Y: Any) -> Any:
    return (1.0 + _squared_distances(length, X, Y) / (2.0 * alpha)) ** -alpha


def periodic_kernel(period: float, length: float, X: Any, Y: Any) -> Any:
    if np.shape(X)[1] == 1:  # The sine is squared, so the distance needs no root.
        distances = X - Y.T
    else:
        distances = np.sqrt(_squared_distances(1.0, X, Y))
    return np.exp(-2.0 * (np.sin(np.pi / period * distances) / length) ** 2)


def expansion(kernel: Function, points: Any, weights: Any, shift: Any, X: Any) -> Any:
    return kernel(X, points) @ weights + shift


def process(
    kernel: Function,
    own_kernel: Function,
    fitted: tuple[Any, ...],
    X: Any,
    return_std: bool = False,
) -> Any:
    """A Gaussian process. `own_kernel` is that of a point with itself, which has the noise too."""
    points, weights, whitening, shift, scale = fitted
    covariances = kernel(X, points)
    mean = covariances @ weights * scale + shift
    if not return_std:
        return mean
    prior = np.array([own_kernel(X[k : k + 1], X[k : k + 1])[0, 0] for k in range(len(X))])
    deviation = np.sqrt(np.maximum(prior - np.sum((covariances @ whitening) ** 2, axis=1), 0.0))
    return mean, (deviation[:, None] if np.ndim(mean) > 1 else deviation) * scale
