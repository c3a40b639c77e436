"""Test a relaxation against the function itself."""

from __future__ import annotations

import contextlib
import itertools
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from ._polynomial import Polynomial, polynomial_of
from ._relaxed import Point, Relaxed
from .backends.boxes import per_variable
from .runtime.errors import BoxError, DomainError, Error
from .runtime.tapes import Floats

#: A check fails beyond this share of the numbers that it compares.
TOLERANCE = 1e-9
_RELAXED_POINTS, _MORE_POINTS, _ORDERS = 40, 200, (1, 3)


@dataclass(frozen=True)
class Counterexample:
    """The relaxation at `point` fails the check at `at`, by `excess`, in the given output."""

    check: str
    point: Any
    at: Any
    output: int
    excess: float

    def __str__(self) -> str:
        return f"{self.check}: taken at {self.point}, it is off by {self.excess:.3g} at {self.at}"


@dataclass(frozen=True)
class Report:
    """What `verify` found. It is true if `ok`."""

    ok: bool
    #: how many points were relaxed, and at how many the function was compared with their planes
    points: int
    samples: int
    counterexample: Counterexample | None

    def __bool__(self) -> bool:
        return self.ok


def sample_points(lower: Floats, upper: Floats, count: int, seed: int = 0) -> Floats:
    """The centre, corners, points on faces and at kinks, and inner points, in turns."""
    random, size = np.random.default_rng(seed), len(lower)
    low = np.where(np.isfinite(lower), lower, np.minimum(upper, 0.0) - 1e3)
    high = np.where(np.isfinite(upper), upper, np.maximum(lower, 0.0) + 1e3)
    corners = itertools.cycle(itertools.product((0.0, 1.0), repeat=min(size, 3)))
    points = [0.5 * low + 0.5 * high, np.zeros(size), low, high]
    for k in range(count - len(points)):
        share, corner = random.random(size), random.integers(0, 2, size).astype(float)
        if k % 4 == 0:
            corner[:3] = next(corners)
            share = corner
        elif k % 4 == 1:
            share = np.where(random.random(size) < 0.5, share, corner)
        point = (1.0 - share) * low + share * high
        points.append(np.round(point) if k % 12 == 2 else point)
    inside: Floats = np.clip(np.array(points), lower, upper)
    return inside


def _value_or_nan(function: Callable[[Floats], Any], x: Floats) -> Any:
    try:
        return function(x)
    except DomainError:  # A solve may have a root in only a part of the box.
        return np.nan


def first_failure(
    relax_at: Callable[[str, Floats], Floats],
    function: Callable[[Floats], Any],
    lower: Floats,
    upper: Floats,
    relaxed_points: int = _RELAXED_POINTS,
    more_points: int = _MORE_POINTS,
    polynomials: Sequence[Polynomial] = (),
) -> tuple[int, tuple[str, Floats, Floats, int, float] | None]:
    """How many samples had a value, and the first check that fails, with its two points.

    `relax_at(mode, point)` gives for each output a row: lower, upper, cv, cc, both subgradients.
    """
    samples = sample_points(lower, upper, relaxed_points + more_points)
    points = samples[:relaxed_points]
    # A slope that is slightly wrong cuts only close to its own point.
    near = [(1.0 - share) * points + share * samples[-relaxed_points:] for share in (1e-2, 1e-4)]
    samples = np.clip(np.concatenate([samples, *near]), lower, upper)
    rows = np.array([relax_at("adjoint", point) for point in points])
    values = np.array(
        [np.broadcast_to(_value_or_nan(function, sample), rows.shape[1]) for sample in samples],
        float,
    )
    values[~np.isfinite(values)] = np.nan  # no check can fail on these
    defined = int((~np.isnan(values)).any(axis=1).sum())
    # Where the function overflows, its relaxation gives way to the bound.
    relaxations = rows[:, :, 2:4] + 0.0 * values[: len(rows), :, None]
    with np.errstate(invalid="ignore", over="ignore"):
        for point, row in zip(points, rows):
            for check, excess in _excesses(
                row, relax_at("forward", point), samples, point, values, relaxations
            ):
                for k, output in np.argwhere(excess > 0.0)[:1]:
                    at = samples[k] if len(excess) > 1 else point
                    return defined, (check, point, at, int(output), float(excess[k, output]))
        for polynomial in polynomials:
            errors = np.abs([polynomial._at(sample) for sample in samples] - values)
            excess = errors - np.ravel(polynomial.remainder) - TOLERANCE * (1.0 + np.abs(values))
            for k, output in np.argwhere(excess > 0.0)[:1]:
                check = "a polynomial misses the function by more than its remainder"
                return defined, (
                    check,
                    samples[0],
                    samples[k],
                    int(output),
                    float(excess[k, output]),
                )
    return defined, None


def _excesses(
    row: Floats,
    forward: Floats,
    samples: Floats,
    point: Floats,
    values: Floats,
    relaxations: Floats,
) -> Iterator[tuple[str, Floats]]:
    """Each check of one relaxation, and by how much it fails at each sample and output."""

    def beyond(excess: Floats, size: Floats) -> Floats:
        return excess - TOLERANCE * (1.0 + size)

    yield "a result is NaN", np.where(np.isnan(row).any(axis=1), np.inf, 0.0)[None]
    # The two modes add the same terms in different orders, so they cancel differently.
    largest = np.abs(row[:, 4:]).max(axis=1, initial=0.0)[:, None] * (np.arange(row.shape[1]) >= 4)
    gaps = beyond(np.abs(row - forward), 1e3 * (1.0 + np.abs(row) + largest))
    yield "forward mode differs from the adjoint", np.fmax.reduce(gaps, axis=1)[None]
    steps, curvatures = samples - point, []
    for side, sign, name in ((0, 1.0, "cv"), (1, -1.0, "cc")):
        slopes = row[:, 4 + side * len(point) :][:, : len(point)]
        plane, reach = row[:, 2 + side] + steps @ slopes.T, np.abs(steps) + 1e-6 * np.abs(point)
        size = np.abs(row[:, 2 + side]) + reach @ np.abs(slopes).T + np.abs(values)
        bound = beyond(sign * (row[:, side] - values), np.abs(values))
        yield f"the {('lower', 'upper')[side]} bound cuts the function", bound
        yield f"the subtangent of {name} cuts the function", beyond(sign * (plane - values), size)
        own = relaxations[:, :, side]
        bends = beyond(
            sign * (plane[: len(own)] - own), 1e3 * (1.0 + size[: len(own)] + np.abs(own))
        )
        curvatures.append((f"{name} is not {('convex', 'concave')[side]}", bends))
    yield from curvatures


def verify(f: Callable[..., Any], lower: Point, upper: Point, /, **constants: Any) -> Report:
    """Sample the box, and test the relaxations of f against f itself.

    It checks the bounds, both subtangents on the whole box, convexity across points, polynomial
    models, and that forward mode agrees with the adjoint. The samples are the same on every run.
    """
    if not isinstance(f, Relaxed):
        from ._live import relax

        f = relax(f)
    engine, backend = f._engine, f._backend
    box, fixed = engine.layout.centred(lower, upper), engine.constants(constants)

    def relax_at(mode: str, point: Floats) -> Floats:
        return engine.evaluate(backend, mode, box._replace(point=point), fixed, False)[0]

    def function(point: Floats) -> Any:
        try:
            return engine.original(box._replace(point=point), fixed)
        except (ArithmeticError, ValueError, AssertionError) as error:
            if isinstance(error, Error):
                raise
            return np.nan

    polynomials = []
    with contextlib.suppress(Error):  # The function may be too long for a list.
        evaluator, shape = engine.evaluator(box, fixed)
        polynomials = [
            polynomial_of(evaluator, "auto", engine.layout, box, shape, order) for order in _ORDERS
        ]
    samples, failure = first_failure(
        relax_at, function, box.lower, box.upper, polynomials=polynomials
    )
    if not samples:
        raise BoxError("the function has no finite value at any sample of the box")
    if failure is None:
        engine.evaluate(backend, "adjoint", box, fixed, f._check)  # It looks into narrow arms too.
        return Report(True, _RELAXED_POINTS, samples, None)
    check, point, at, output, excess = failure
    point, at = (per_variable(flat.copy(), (), box.shapes) for flat in (point, at))
    return Report(False, _RELAXED_POINTS, samples, Counterexample(check, point, at, output, excess))
