"""Our own translation to machine code: vectors, arrays, and the call from Python."""

import mpmath
import numpy as np
import pytest
from checks import assert_supports
from expressions import module_from
from random_problems import case, solved

import subtangent
from subtangent.backends.native import vectors
from subtangent.operations import kernels
from subtangent.operations.kernels import Kernel

RANDOM = np.random.default_rng(0)
SPREAD = np.concatenate([10.0 ** RANDOM.uniform(-20, 2.9, 400), RANDOM.uniform(0, 4, 400)])
EXTREME = [0.0, 5e-324, 1e-310, 1e-200, 1.0, 699.9, 709.7, 745.0, 1e5, 999_999.9, 1e7, 1e22, 1e308]
NEAR_ROOTS = np.pi / 2 * np.concatenate([np.arange(1, 60), RANDOM.integers(1, 600_000, 60)])


@pytest.mark.parametrize("name", ["exp", "log", "sin", "cos", "tanh", "sqrt"])
def test_functions_on_vectors_against_mpmath(name):
    points = np.concatenate([SPREAD, EXTREME, NEAR_ROOTS, 1 + SPREAD[:99], 1 / (1 + SPREAD[:99])])
    points = points[points > 0] if name in ("log", "sqrt") else np.concatenate([points, -points])
    points = points[points < 709.7, None] if name == "exp" else points[:, None]
    function = module_from(f"import numpy as np\ndef f(x):\n    return np.{name}(x[0])\n").f
    found = (
        subtangent.relax(function, check=False).using("operations").batch(points, points, points)
    )
    with mpmath.workprec(1200):
        for x, value in zip(points[:, 0].tolist(), found.lower.tolist()):
            exact = getattr(mpmath, name)(x)
            assert abs(value - exact) <= 3 * np.spacing(abs(float(exact))), x


def test_the_functions_on_vectors_also_run_in_python():
    for name in ("exp", "log", "sin", "cos", "tanh"):
        for x in (0.3, 1.0, 2.5, 40.0):
            assert getattr(vectors, name)(x) == pytest.approx(getattr(np, name)(x), rel=1e-15)


@pytest.mark.filterwarnings("ignore::RuntimeWarning")
@pytest.mark.parametrize(
    "expression",
    [
        "np.exp(x[0] * x[1])",
        "np.log(x[0] + x[1] ** 2)",
        "np.sqrt(x[0] - x[1]) / 3",
        "np.sin(x[0] * x[1])",
        "np.cos(x[0] ** 2 - x[1])",
        "np.tanh(x[0] * x[1])",
        "x[0] / x[1] - 2 * x[0]",
        "np.maximum(np.arctan(x[0]), x[1] ** 3)",
        "np.sqrt(x[0]) if x[0] > x[1] ** 2 else x[1]",
        "[np.exp(x[0]), x[1], x[0] * np.sin(x[1])]",
    ],
)
def test_each_lane_gives_what_one_box_does(expression):
    function = module_from(f"import numpy as np\ndef f(x):\n    return {expression}\n").f
    relaxed, random = subtangent.relax(function).using("operations"), np.random.default_rng(1)
    lowers = random.uniform(-3, 3, (203, 2)).round(1) * random.choice(
        [1, 1, 1, 1e-9, 1e3], (203, 2)
    )
    points = lowers + (
        widths := random.choice([0, 1e-12, 0.1, 2, 9, 1e4], (203, 2))
    ) * random.random((203, 2))
    uppers = np.where(random.random((203, 2)) < 0.03, np.inf, lowers + widths)
    batch = relaxed.batch(points, lowers, uppers)
    for k, box in enumerate(zip(points, lowers, uppers)):
        try:
            alone = relaxed.adjoint(*box)
        except subtangent.DomainError:
            assert not batch.valid[k]
            continue
        lane = subtangent.Result(
            *(getattr(batch, field)[k] for field in subtangent.Result.__slots__)
        )
        assert batch.valid[k]
        for field in ("lower", "upper", "cv", "cc"):
            np.testing.assert_allclose(getattr(lane, field), getattr(alone, field), 1e-7, 1e-9)
        if k % 4 == 0 and np.isfinite(box[2]).all():
            assert_supports(function, lane, *box)
    assert batch.valid.sum() > 40


def _scaled_sum(table: "Floats", factor: "float", size: "int", sums: "Floats") -> "int":  # noqa: F821
    scratch = np.zeros(size)
    for row in range(len(table) - 1, -1, -1):
        for item in table[row]:
            scratch[row] += factor * item
        sums[row] = scratch[row]
    return len(table)


def test_a_kernel_takes_views_and_reports_what_it_cannot_take():
    kernel, table, sums = (
        Kernel(_scaled_sum, "operations-test"),
        np.arange(12.0).reshape(3, 4),
        np.zeros(6),
    )
    assert kernel.compiled(table[:, ::2], 2, 3, sums[::2]) == 3
    assert sums.tolist() == [4, 0, 20, 0, 36, 0]
    for wrong in (table.astype(np.float32), table[0], table.tolist(), table.astype(">f8")):
        with pytest.raises(TypeError, match="another type or rank"):
            kernel(wrong, 1.0, 3, sums)
    with pytest.raises(TypeError, match="real number"):
        kernel(table, "two", 3, sums)
    with pytest.raises(MemoryError):
        kernel(table, 1.0, 2**58, sums)


@pytest.mark.parametrize("seed", range(12))
def test_the_solver_on_interpreted_kernels(seed, monkeypatch):
    """A process starts on them."""
    monkeypatch.setattr(Kernel, "is_compiled_on", lambda *arguments: False)
    monkeypatch.setattr(Kernel, "__call__", Kernel.interpreted)
    monkeypatch.setattr(kernels, "WARM_UP", kernels._WarmUp())
    assert solved(case(seed), node_limit=30).status in (
        "optimal",
        "infeasible",
        "node_limit",
        "unresolved",
    )
