"""Judge a relaxation by the user's own function. Independent of subtangent's `verify`."""

import itertools

import numpy as np

FIELDS = ("lower", "upper", "cv", "cc", "cv_subgradient", "cc_subgradient")


def samples(lower, upper, count=30, seed=0):
    """Corners, points on faces, and inner points."""
    random = np.random.default_rng(seed)
    lower, upper = np.array(lower, float), np.array(upper, float)
    corners = itertools.islice(itertools.product((0.0, 1.0), repeat=lower.size), 16)
    shares = [np.reshape(corner, lower.shape) for corner in corners]
    shares += [random.random(lower.shape) for _ in range(count)]
    shares += [np.where(random.random(lower.shape) < 0.5, s.round(), s) for s in shares[-8:]]
    return [np.clip((1 - share) * lower + share * upper, lower, upper) for share in shares]


def assert_supports(function, result, point, lower, upper, tolerance=1e-9):
    """The bounds enclose the function, and both subtangents stay on their side of it."""
    for field in FIELDS:
        assert not np.isnan(getattr(result, field)).any(), f"{field} is NaN"
    for at in [np.array(point, float), *samples(lower, upper)]:
        with np.errstate(all="ignore"):
            value = np.array(function(at.copy()), float)
        if not np.isfinite(value).all():
            continue
        step, slack = (at - point).ravel(), tolerance * (1 + abs(value))
        assert np.all(result.lower <= value + slack), f"the lower bound cuts at {at}"
        assert np.all(result.upper >= value - slack), f"the upper bound cuts at {at}"
        for sign, side in ((1, "cv"), (-1, "cc")):
            slopes = np.reshape(getattr(result, f"{side}_subgradient"), (*value.shape, -1))
            assert np.isfinite(slopes).all()
            excess = sign * (getattr(result, side) + slopes @ step - value)
            size = tolerance * (abs(slopes) @ abs(step))
            assert np.all(excess <= slack + size), f"{side} from {point} cuts by {excess} at {at}"


def assert_same(first, second, tolerance=1e-9):
    for field in FIELDS:
        a, b = np.array(getattr(first, field)), np.array(getattr(second, field))
        size = np.abs(a[np.isfinite(a)]).max(initial=1.0)
        np.testing.assert_allclose(a, b, rtol=tolerance, atol=tolerance * size, err_msg=field)


def assert_relaxes(function, relaxed, lower, upper, points=4):
    """Valid on the box, exact on a point box, and the same in both modes."""
    lower, upper = np.array(lower, float), np.array(upper, float)
    for point in samples(lower, upper, count=points)[-points - 8 :: 3] + [lower, upper]:
        result = relaxed.adjoint(point, lower, upper)
        assert_supports(function, result, point, lower, upper)
        assert_same(result, relaxed.forward(point, lower, upper))
        exact = relaxed.adjoint(point, point, point)
        for side in (exact.lower, exact.upper, exact.cv, exact.cc):
            np.testing.assert_allclose(side, function(point.copy()), rtol=1e-10, atol=1e-10)
