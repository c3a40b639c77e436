"""The data of a fit, as checked arrays."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np
import scipy.linalg

from .operations.graph import Floats
from .runtime.errors import DomainError, UsageError, printable


class Data(NamedTuple):
    x: Any
    y: Floats
    #: one over sigma; or the inverse of a covariance's Cholesky factor
    weights: Floats

    @property
    def is_correlated(self) -> bool:
        return self.weights.shape != self.y.shape

    def weighted(self, values: Floats) -> Floats:
        return self.weights @ values.ravel() if self.is_correlated else self.weights * values


class _Columns(dict[Any, Floats]):
    """A table's columns as arrays, by key or as attributes."""

    def __init__(self, columns: Mapping[Any, Floats]) -> None:
        super().__init__(columns)
        vars(self).update((name, own) for name, own in columns.items() if isinstance(name, str))


def _floats(thing: Any, name: str) -> Floats:
    try:
        if np.ma.isMaskedArray(thing):
            thing = np.ma.filled(thing.astype(float), np.nan)
        elif hasattr(thing, "to_numpy"):
            thing = thing.to_numpy(na_value=np.nan) if hasattr(thing, "isna") else thing.to_numpy()
        if np.asarray(thing).dtype.kind in "fiubO":
            return np.array(thing, float)
    except (TypeError, ValueError):
        pass
    raise UsageError(f"{name} must be real numbers, in a list or an array with rows of one length")


def _predictors(xdata: Any) -> dict[str, Floats]:
    """The arrays in xdata, as the user spells them. Any other object goes to the model as it is."""
    if hasattr(xdata, "columns") or isinstance(xdata, Mapping):
        keys = [key for key in xdata if np.asarray(xdata[key]).dtype.kind in "fiub"]
        return {f"xdata[{key!r}]": _floats(xdata[key], "xdata") for key in keys}
    is_array = isinstance(xdata, list | tuple | range) or hasattr(xdata, "__array__")
    return {"xdata": _floats(xdata, "xdata")} if is_array else {}


def _refuse_gaps(name: str, values: Floats) -> None:
    for index in np.argwhere(~np.isfinite(values))[:1].tolist():
        value, place = values[tuple(index)], f"[{', '.join(map(str, index))}]" * bool(index)
        advice = ', or give nan_policy="omit"' * bool(np.isnan(value))
        raise DomainError(
            f"{printable(name)}{place} is {'NaN' if np.isnan(value) else value}. "
            f"Drop that observation{advice}."
        )


def _weights(sigma: Floats, y: Floats) -> Floats:
    if sigma.size == 1 or sigma.shape in (y.shape, (y.size,)):
        if not (sigma > 0.0).all():
            raise UsageError(f"sigma must be positive, but it holds {sigma.min()}")
        return np.ones(y.shape) / (sigma.item() if sigma.size == 1 else sigma.reshape(y.shape))
    if sigma.shape != (y.size, y.size):
        raise UsageError(f"sigma has shape {sigma.shape}, which does not fit ydata's {y.shape}")
    try:
        factor = scipy.linalg.cholesky(sigma, lower=True)
    except scipy.linalg.LinAlgError:
        raise UsageError("sigma, as a covariance matrix, must be positive definite") from None
    return scipy.linalg.solve_triangular(factor, np.eye(y.size), lower=True)


def data_of(xdata: Any, ydata: Any, sigma: Any, nan_policy: str | None) -> Data:
    if nan_policy not in (None, "raise", "omit"):
        raise UsageError(f'nan_policy must be "raise" or "omit", not {nan_policy!r}')
    predictors, y = _predictors(xdata), np.atleast_1d(_floats(ydata, "ydata"))
    errors = _floats(1.0 if sigma is None else sigma, "sigma")
    if nan_policy == "omit":
        if y.ndim > 1 or any(own.shape[-1:] != y.shape for own in predictors.values()):
            raise UsageError("to omit NaN, the observations must lie along the last axis of xdata")
        gaps = [np.isnan(own).reshape(-1, len(y)).any(axis=0) for own in (y, *predictors.values())]
        kept = ~np.any(gaps, axis=0)
        predictors, y = {name: own[..., kept] for name, own in predictors.items()}, y[kept]
        if errors.shape == kept.shape * errors.ndim:
            errors = errors[np.ix_(*[kept] * errors.ndim)]
    for name, values in {**predictors, "ydata": y, "sigma": errors}.items():
        _refuse_gaps(name, values)
    if not y.size:
        raise UsageError("ydata is empty")
    if hasattr(xdata, "columns") or isinstance(xdata, Mapping):
        xdata = _Columns({key: predictors.get(f"xdata[{key!r}]", xdata[key]) for key in xdata})
    return Data(predictors.get("xdata", xdata), y, _weights(errors, y))
