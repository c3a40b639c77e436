"""Between the caller's shapes and the flat rows that sweeps use."""

from __future__ import annotations

import math
from collections.abc import Sequence
from typing import Any

import numpy as np

from ..runtime.errors import BoxError
from ..runtime.program import Box
from ..runtime.tapes import Floats, Shape


def _numbers(thing: Any, what: str) -> Floats:
    try:
        array = np.asarray(thing)
        if array.dtype.kind in "fiubO" and thing is not None:
            return np.asarray(array, float)
    except (TypeError, ValueError, OverflowError):
        pass
    raise BoxError(f"{what} is not a real number, or a rectangular array of them")


def _count(thing: Any) -> int | None:
    sized = isinstance(thing, Sequence) or (isinstance(thing, np.ndarray) and thing.ndim)
    return len(thing) if sized else None


def _is_ready(rows: Any) -> bool:
    """Whether a kernel can take it as it is."""
    return (
        type(rows) is np.ndarray
        and rows.ndim == 2
        and rows.dtype == float
        and rows.flags.c_contiguous
    )


class Layout:
    """The variables of a function, by name."""

    def __init__(self, names: Sequence[str]) -> None:
        self.names = names

    def _entries(self, thing: Any, role: str, shared: bool) -> list[Floats]:
        """An array for each variable. With `shared`, one number may serve them all."""
        count, needed = _count(thing), len(self.names)
        if needed > 1 and count != needed and not (shared and count in (None, 1)):
            raise BoxError(
                f"{role} has {count or 1} {'entry' if count in (None, 1) else 'entries'}, but the "
                f"function has {needed} variables: {', '.join(self.names)}. If some are data, "
                "name the variables with --wrt, or wrt= in relax, and pass the data by keyword."
            )
        entries = (
            list(thing)
            if needed > 1 and count == needed
            else [thing[0] if needed > 1 and count else thing] * needed
        )
        return [_numbers(entry, f"{role} of `{name}`") for entry, name in zip(entries, self.names)]

    def spread(self, thing: Any, role: str, shapes: Sequence[Shape]) -> Floats:
        """A flat row, from what broadcasts to the variables' shapes."""
        parts = []
        for entry, name, shape in zip(self._entries(thing, role, True), self.names, shapes):
            try:
                parts.append(
                    (entry if entry.shape == shape else np.broadcast_to(entry, shape)).ravel()
                )
            except ValueError:
                raise BoxError(
                    f"{role} has shape {entry.shape}, but `{name}` has {shape}"
                ) from None
        return parts[0] if len(parts) == 1 else np.concatenate(parts)

    def box(self, point: Any, lower: Any, upper: Any) -> Box:
        """The box, not yet checked: compiled code does that as it loads it."""
        shapes = tuple(entry.shape for entry in self._entries(point, "the point", False))
        rows = [
            self.spread(*given, shapes)
            for given in (
                (point, "the point"),
                (lower, "the lower bound"),
                (upper, "the upper bound"),
            )
        ]
        return Box(rows[0], rows[1], rows[2], shapes)

    def point(self, point: Any) -> Box:
        """The box of zero width at a point."""
        box = self.box(point, 0.0, 0.0)
        return self.checked(box._replace(lower=box.point, upper=box.point))

    def centred(self, lower: Any, upper: Any) -> Box:
        """The checked box, with its centre as the point, or a finite point if it has none."""
        sides = (
            self._entries(lower, "the lower bound", True),
            self._entries(upper, "the upper bound", True),
        )
        shapes = tuple(
            max(a.shape, b.shape, key=lambda s: (len(s), math.prod(s))) for a, b in zip(*sides)
        )
        low, high = (
            self.spread(lower, "the lower bound", shapes),
            self.spread(upper, "the upper bound", shapes),
        )
        with np.errstate(invalid="ignore"):
            middle = 0.5 * low + 0.5 * high
        point = np.clip(np.where(np.isfinite(middle), middle, 0.0), low, high)
        return self.checked(Box(point, low, high, shapes))

    def boxes(self, points: Any, lowers: Any, uppers: Any) -> Box:
        """A box whose rows have a leading axis of boxes."""
        given = points, lowers, uppers
        if len(self.names) == 1 and all(
            _is_ready(part) and part.shape == points.shape for part in given
        ):
            return Box(*given, (points.shape[1:],))
        if _count(points) is None:
            raise BoxError("the points need a leading axis of boxes")
        shapes: tuple[Shape, ...]
        if len(self.names) == 1 or _is_table(points, len(self.names)):
            rows = _numbers(points, "the points")
            shapes = (rows.shape[1:],) if len(self.names) == 1 else ((),) * len(self.names)
            try:
                sides = [
                    np.broadcast_to(_numbers(side, "a bound"), rows.shape)
                    for side in (lowers, uppers)
                ]
            except ValueError as error:
                raise BoxError(
                    f"the bounds do not fit the points' shape {rows.shape}: {error}"
                ) from None
            size = math.prod(rows.shape[1:])
            flat = [
                np.require(part.reshape(len(rows), size), requirements="C")
                for part in (rows, *sides)
            ]
            return Box(flat[0], flat[1], flat[2], shapes)
        shapes = self.box(points[0], 0.0, 0.0).shapes
        flat = [
            self._rows(part, role, shapes, len(points))
            for part, role in (
                (points, "a point"),
                (lowers, "a lower bound"),
                (uppers, "an upper bound"),
            )
        ]
        return Box(flat[0], flat[1], flat[2], shapes)

    def _rows(self, thing: Any, role: str, shapes: Sequence[Shape], count: int) -> Floats:
        """One entry for each box, or else one that serves all."""
        if _count(thing) == count and all(_count(row) == len(shapes) for row in thing):
            return np.array([self.spread(row, role, shapes) for row in thing])
        return np.tile(self.spread(thing, role, shapes), (count, 1))

    def checked(self, box: Box, prefix: str = "") -> Box:
        point, lower, upper = box[:3]
        fine = (lower <= point) & (point <= upper) & np.isfinite(point)
        if fine.all():
            return box
        k = int(np.argmin(fine))
        at, low, high = float(point[k]), float(lower[k]), float(upper[k])
        if math.isnan(low) or math.isnan(high) or math.isnan(at):
            if lower is point or not (math.isnan(low) or math.isnan(high)):
                fault = "the point is NaN"
            else:
                fault = f"the {'lower' if math.isnan(low) else 'upper'} bound is NaN"
        elif low > high:
            fault = f"the lower bound {low} is above the upper bound {high}"
        elif math.isinf(at):
            fault = "the point is infinite"
        else:
            fault = f"the point {at} is outside the bounds [{low}, {high}]"
        raise BoxError(f"{prefix}{self.labels(box.shapes, k)[0]}: {fault}")

    def labels(self, shapes: Sequence[Shape], only: int | None = None) -> list[str]:
        """Names such as x[2] for the entries of a flat row, or for one of them."""
        labels, start = [], 0
        for name, shape in zip(self.names, shapes):
            size = math.prod(shape)
            for k in (
                range(size) if only is None else [only - start] * (start <= only < start + size)
            ):
                index = ", ".join(map(str, np.unravel_index(k, shape))) if shape else ""
                labels.append(f"{name}[{index}]" if shape else name)
            start += size
        return labels


def _is_table(points: Any, columns: int) -> bool:
    try:
        return bool(np.shape(points)[1:] == (columns,))
    except ValueError:
        return False


def per_variable(flat: Floats, leading: Shape, shapes: Sequence[Shape]) -> Any:
    """Give the last axis the variables' shapes: one array, or a tuple unless all are scalars."""
    if len(shapes) == 1:
        return plain(flat.reshape(leading + shapes[0]))
    if not any(shapes):
        return flat.reshape((*leading, len(shapes)))
    parts = np.split(flat, np.cumsum([math.prod(shape) for shape in shapes])[:-1], axis=-1)
    return tuple(plain(part.reshape(leading + shape)) for part, shape in zip(parts, shapes))


def plain(array: Floats) -> Any:
    return array if array.ndim else float(array)


def hull(boxes: Box) -> Floats:
    """A row (lower, upper) for each variable, of one box or around several."""
    lower, upper = np.atleast_2d(boxes.lower, boxes.upper)
    return np.stack([lower.min(axis=0, initial=np.inf), upper.max(axis=0, initial=-np.inf)], 1)


def everywhere(shapes: tuple[Shape, ...]) -> Box:
    size = sum(map(math.prod, shapes))
    return Box(np.zeros(size), np.full(size, -np.inf), np.full(size, np.inf), shapes)
