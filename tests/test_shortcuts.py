"""A repeated call skips Python. It must give, refuse and notice all that the full path does."""

import concurrent.futures
import gc
import sys
import tracemalloc

import numpy as np
import pytest

import subtangent

WEIGHT = 2.0
LOWER, UPPER, POINT = np.full(3, 1.0), np.full(3, 2.0), np.array([1.2, 1.5, 1.9])
on_machine_code = pytest.mark.parametrize(
    "backend", ["operations", pytest.param("compiled", marks=pytest.mark.slow)]
)


def weighted(x, power=3):
    return WEIGHT * np.sum(np.log(x[1:]) * x[:-1]) + x[0] ** power


def pair(x):
    return np.array([x[0] * x[1], np.exp(x[2])])


def warmed(function, backend, mode="adjoint", **options):
    """A relaxed function's method, once it takes the shortcut."""
    relaxed = subtangent.relax(function).using(backend, **options)
    for _ in range(40):
        getattr(relaxed, mode)(POINT, LOWER, UPPER)
    assert getattr(relaxed._shortcuts, mode)(POINT, LOWER, UPPER) is not NotImplemented
    return getattr(relaxed, mode)


def assert_as_python(function, result, *box):
    expected = subtangent.relax(function).using("python").adjoint(*box)
    for name in ("lower", "upper", "cv", "cc", "cv_subgradient", "cc_subgradient"):
        np.testing.assert_allclose(getattr(result, name), getattr(expected, name), 1e-12, 1e-13)
        assert type(getattr(result, name)) is type(getattr(expected, name))


@on_machine_code
@pytest.mark.parametrize("function, mode", [(weighted, "adjoint"), (pair, "forward")])
def test_results_are_right_and_their_own(backend, function, mode):
    call, points = warmed(function, backend, mode), np.random.default_rng(0).uniform(1, 2, (4, 3))
    for point, result in [(point, call(point, LOWER, UPPER)) for point in points]:
        assert_as_python(function, result, point, LOWER, UPPER)


@on_machine_code
def test_other_boxes_are_converted_or_refused(backend):
    call = warmed(weighted, backend)
    for box in (
        (list(POINT), 1, [2, 2, 2]),
        (np.repeat(POINT, 2)[::2], LOWER.astype(np.float32), UPPER.astype(">f8")),
        (np.full(5, 1.5), np.ones(5), np.full(5, 2.0)),
        (POINT, LOWER, UPPER),
    ):
        assert_as_python(weighted, call(*box), *box)
    for box in (POINT, UPPER, LOWER), (POINT, LOWER[:2], UPPER), (POINT + 0j, LOWER, UPPER):
        with pytest.raises(subtangent.BoxError):
            call(*box)
    with pytest.raises(subtangent.DomainError):
        call(POINT, -UPPER, UPPER)


@on_machine_code
@pytest.mark.parametrize("check", [True, False])
def test_a_changed_constant_or_default_is_noticed(backend, check, monkeypatch):
    call = warmed(weighted, backend, check=check)
    monkeypatch.setattr(sys.modules[__name__], "WEIGHT", -3.0)
    for _ in range(40):
        result = call(POINT, LOWER, UPPER)
    assert_as_python(weighted, result, POINT, LOWER, UPPER)
    monkeypatch.setattr(weighted, "__defaults__", (2,))
    assert_as_python(weighted, call(POINT, LOWER, UPPER), POINT, LOWER, UPPER)


@on_machine_code
def test_threads_share_no_buffer(backend):
    call, points = warmed(weighted, backend), np.random.default_rng(1).uniform(1, 2, (3000, 3))
    with concurrent.futures.ThreadPoolExecutor(4) as pool:
        found = list(pool.map(lambda x: call(x, LOWER, UPPER).cv_subgradient, points))
    expected = subtangent.relax(weighted).batch(points, LOWER, UPPER).cv_subgradient
    np.testing.assert_allclose(found, expected, 1e-10, 1e-12)


def test_a_call_leaks_nothing():
    call = warmed(weighted, "operations", check=False)
    tracemalloc.start()
    try:
        for _ in range(10_000):
            call(POINT, LOWER, UPPER)
        gc.collect()
        assert tracemalloc.get_traced_memory()[0] < 50_000
    finally:
        tracemalloc.stop()


class Settings:
    weight = None


SETTINGS = Settings()


def with_settings(x, *, shift=1.0):
    return SETTINGS.weight * x[0] + shift


@pytest.mark.parametrize("backend", ["python", "operations"])
def test_a_new_dict_or_keyword_default_is_noticed_at_once(backend, monkeypatch):
    SETTINGS.__dict__ = {"weight": 2.0}
    call = subtangent.relax(with_settings, check=False).using(backend).adjoint
    assert [call(LOWER, LOWER, UPPER).cv for _ in range(3)] == [3.0] * 3
    SETTINGS.__dict__ = {"weight": 5.0}
    assert call(LOWER, LOWER, UPPER).cv == 6.0
    monkeypatch.setitem(with_settings.__kwdefaults__, "shift", 4.0)
    assert call(LOWER, LOWER, UPPER).cv == 9.0
