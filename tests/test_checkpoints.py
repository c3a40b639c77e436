"""A checkpointed loop gives the same results in less memory."""

import functools
import inspect
import tracemalloc
import types

import monte_carlo
import numpy as np
import pytest
from checks import assert_same
from expressions import module_from

import subtangent


def stepping(p, steps=40):
    y, a, time = np.ones(2), p[0], 0.0
    gains = np.array([1.0, 2.0])
    for k in subtangent.checkpoint(range(steps)):
        y[k % 2] += 0.05 * np.sin(a * time) * gains[k % 2]
        a = a - 0.05 * p[1] * y[0]
        time += 0.05
    gains[0] = 99.0
    return a * y[1], y[0]


def nested(p):
    total = 0.0
    for i in subtangent.checkpoint(range(5)):
        y = p[0]
        for _ in subtangent.checkpoint(range(30)):
            y = y * 0.9 + 0.1 * p[1] * np.cos(y + i)
        total += y
    return total


def unmarked(function):
    source = inspect.getsource(function).replace("subtangent.checkpoint", "")
    return getattr(module_from("import math\nimport numpy as np\n" + source), function.__name__)


@pytest.mark.parametrize(
    ("function", "mode"), [(stepping, "adjoint"), (stepping, "forward"), (nested, "adjoint")]
)
def test_same_relaxations(backend, function, mode):
    box = [0.5, 1.0], [0.4, 0.8], [0.7, 1.1]
    expected = subtangent.relax(unmarked(function)).using("python").adjoint(*box)
    assert_same(getattr(subtangent.relax(function).using(backend), mode)(*box), expected)


def test_monte_carlo_gradient_matches_differences(backend):
    noise, p = np.random.default_rng(0).normal(size=(30, 20)), np.linspace(0.5, 1.5, 20)
    gradient = subtangent.relax(monte_carlo.expectation).using(backend).gradient(p, noise=noise)
    shifted = [
        [monte_carlo.expectation(p + h * e, noise) for e in np.eye(20)] for h in (1e-6, -1e-6)
    ]
    np.testing.assert_allclose(gradient, np.subtract(*shifted) / 2e-6, atol=1e-8)


def test_data_that_the_loop_only_reads_is_not_copied():
    relaxed = subtangent.relax(monte_carlo.expectation)
    calls = [line for line in relaxed.source.splitlines() if "mc.checkpointed(" in line]
    assert calls and all(line.count("noise") == 1 and "frozen" not in line for line in calls)


@pytest.mark.slow
def test_memory_grows_with_the_square_root():
    relaxed, sizes = subtangent.relax(stepping, check=False).using("compiled"), []
    for steps in (10_000, 1_000_000):
        call = functools.partial(relaxed.adjoint, *[[0.5, 1.0]] * 3, steps=steps)
        call()
        (compiled,) = relaxed._engine.state().compiled.values()
        tracemalloc.start()  # It sees what compiled code allocates too.
        call()
        sizes.append(compiled.idle[-1].bytes + tracemalloc.get_traced_memory()[1])
        tracemalloc.stop()
    assert sizes[1] < 25 * sizes[0]


def test_a_body_that_cannot_be_repeated_is_refused():
    def noisy(x):
        random, total = np.random.default_rng(0), 0.0
        for _ in subtangent.checkpoint(range(9)):
            total += random.normal() * x
        return total

    with pytest.raises(subtangent.UnsupportedCode, match="recomputed"):
        subtangent.relax(noisy).bounds(0, 1)


def scaled_afterwards(x):
    gain, rows = np.array([1.0]), np.ones((3, 1))
    for row in subtangent.checkpoint(rows):
        x = gain * row * x
    gain *= -1
    rows *= 2
    return x[0]


def test_constants_that_change_after_the_loop(backend):
    """At 0, the recomputed values would not show the change."""
    assert subtangent.relax(scaled_afterwards).using(backend).gradient([0.0]) == [1.0]


def test_an_object_that_changes_after_the_loop_is_refused():
    def changed(x):
        settings = types.SimpleNamespace(gain=1.0)
        for _ in subtangent.checkpoint(range(3)):
            x = settings.gain * x
        settings.gain = -1.0
        return x

    with pytest.raises(subtangent.UnsupportedCode, match="checkpointed loop reads"):
        subtangent.relax(changed).gradient(0.0)
