"""Local least squares, by Gauss-Newton steps in a trust region, which follow a narrow valley."""

from __future__ import annotations

import contextlib
import functools
import threading
import warnings
from collections.abc import Callable, Iterator
from typing import Any

import numpy as np
import scipy.optimize

from ..operations.graph import Floats

#: a point, and whether the Jacobian is wanted -> the residuals and that, or None if there are none
Linearised = Callable[[Floats, bool], tuple[Floats, Floats] | None]
_LOCK = threading.Lock()


@functools.cache
def _thread_pools() -> Any:
    import threadpoolctl

    return threadpoolctl.ThreadpoolController().select(user_api="blas")


@contextlib.contextmanager
def on_one_thread() -> Iterator[None]:
    """BLAS shares even tiny matrices among threads. On a busy machine, that takes milliseconds."""
    if not _LOCK.acquire(blocking=False):  # Whoever has set the limit will lift it.
        yield
        return
    try:
        with _thread_pools().limit(limits=1):
            yield
    finally:
        _LOCK.release()


def least_squares(
    linearised: Linearised, start: Floats, box: Floats, steps: int
) -> tuple[Floats, float, bool]:
    """A point, its sum of squares, and whether the steps have converged.

    SciPy's tolerances assume sizes near 1, so the variables and the residuals are scaled.
    """
    x, free, first = start.copy(), box[:, 0] < box[:, 1], linearised(start, False)
    size = np.nan if first is None else np.abs(first[0]).max(initial=0.0)
    if not (0.0 < size < np.inf and free.any()):
        return x, size, True
    low, high = box[free].T
    units = np.minimum(high - low, np.maximum(np.abs(x[free]), 1e-6 * np.minimum(high - low, 1e6)))
    count = len(first[0]) if first else 0

    def at(y: Floats, wanted: bool) -> tuple[Floats, Floats]:
        x[free] = np.clip(y * units, low, high)
        return linearised(x, wanted) or (np.full(count, np.nan), np.zeros((count, len(x))))

    def residuals(y: Floats) -> Floats:
        return at(y, False)[0] / float(size)

    def jacobian(y: Floats) -> Floats:
        scaled: Floats = at(y, True)[1][:, free] * (units / size)
        return np.nan_to_num(scaled, posinf=1e50, neginf=-1e50)

    options: Any = {"x_scale": "jac", "ftol": 1e-13, "xtol": 1e-13, "gtol": None, "max_nfev": steps}
    try:
        with warnings.catch_warnings(action="ignore"), np.errstate(all="ignore"):
            found = scipy.optimize.least_squares(
                residuals,
                start[free] / units,
                jacobian,
                (low / units, high / units),
                **options,
            )
    except ValueError:  # It first steps off the bounds, where there may be no value or no room.
        return start.copy(), np.inf, True
    x[free] = np.clip(found.x * units, low, high)
    # Its steps never quite reach a bound.
    x[free] = np.where(found.active_mask < 0, low, np.where(found.active_mask > 0, high, x[free]))
    return x, 2.0 * found.cost * size * size, found.status > 0
