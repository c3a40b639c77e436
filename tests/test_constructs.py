"""Python and NumPy constructs keep their meaning on every backend."""

import inspect

import constructs
import numpy as np
import pytest
from checks import assert_relaxes, assert_same
from expressions import module_from
from optimization_benchmarks import functions as collection
from optimization_benchmarks.metadata import BENCHMARK_SUITE

import subtangent

pytestmark = pytest.mark.filterwarnings("ignore::RuntimeWarning")  # np.where evaluates both sides
LOWER, UPPER, POINT = np.full(4, 0.5), np.full(4, 2.0), np.array([0.9, 1.3, 1.7, 0.6])
#: Compiling takes seconds for each, so these stand for the rest.
COMPILED = [
    "nested_loops", "several_outputs", "slices", "element_updates", "helper_defaults",
    "changed_arguments", "constant_then_variable", "guarded_operations",
    "penalty_in_loop", "stores_in_branches",
]  # fmt: skip


def public_functions(module):
    found = inspect.getmembers(module, inspect.isfunction)
    return [f for name, f in found if name[0] != "_" and f.__module__ == module.__name__]


@pytest.mark.parametrize("function", public_functions(constructs), ids=lambda f: f.__name__)
def test_construct(function):
    relaxed = subtangent.relax(function)
    assert_relaxes(function, relaxed.using("python"), LOWER, UPPER)
    listed = relaxed.using("operations")
    for lower, upper in ((LOWER, UPPER), (POINT - 0.05, POINT + 0.05)):
        assert_same(
            relaxed.using("python").adjoint(POINT, lower, upper),
            listed.adjoint(POINT, lower, upper),
        )
    np.testing.assert_allclose(
        relaxed.using("python").gradient(POINT), listed.gradient(POINT), atol=1e-11
    )
    assert_relaxes(
        function, subtangent.relax(function, rules="tight").using("operations"), LOWER, UPPER
    )


@pytest.mark.parametrize(
    "name", ["aliasing", *(pytest.param(name, marks=pytest.mark.slow) for name in COMPILED)]
)
def test_construct_compiled(name):
    relaxed = subtangent.relax(getattr(constructs, name))
    results = [relaxed.using(b).adjoint(POINT, LOWER, UPPER) for b in ("python", "compiled")]
    assert_same(*results)


def test_constructs_work_from_a_generated_module(folder):
    folder.write("constructs.py", inspect.getsource(constructs))
    folder.subtangent("generate", "constructs.py")
    generated = module_from((folder.path / "constructs_mc.py").read_text("utf-8"))
    for function in public_functions(constructs):
        relaxed = getattr(generated, function.__name__)
        np.testing.assert_array_equal(relaxed(POINT.copy()), function(POINT.copy()))
        expected = subtangent.relax(function).adjoint(POINT, LOWER, UPPER)
        assert_same(relaxed.adjoint(POINT, LOWER, UPPER), expected)


@pytest.mark.parametrize("function", public_functions(collection), ids=lambda f: f.__name__)
def test_published_collection(function):
    known = BENCHMARK_SUITE.get(function.__name__, {"default_dim": 0})
    sizes = {"langerman": 10, "lennard_jones": 6, "watson": 7, "xor": 9, "holzman1": 3, "gear": 4}
    size = sizes.get(function.__name__) or min(known["default_dim"], 6) or 2
    lower = np.array([50, 20, 1.0]) if function is collection.holzman1 else 1.2 + np.arange(size)
    assert_relaxes(
        function, subtangent.relax(function).using("python"), lower, lower + 0.6, points=1
    )
