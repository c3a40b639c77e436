"""Modules that releases generated still run. The fixtures are never generated again.

Each `results.json` has what that format's first runtime gave for each function, and whether it is
run compiled too. `names.txt` has all that the generator could write after `mc.`.
"""

import functools
import importlib.util
import json
import operator
import sys

import numpy as np
import pytest
from checks import assert_supports
from conftest import ROOT

import subtangent
from subtangent import format2

STORED = ROOT / "tests" / "stored"
CASES = {
    f"{file.parent.name}/{name}": case
    for file in sorted(STORED.glob("*/results.json"))
    for name, case in json.loads(file.read_text("utf-8")).items()
}
#: These are long, and other quick tests run the same functions.
LONG = ("format2/constructs.", "format2/flows.", "format2/objects.")


@functools.cache
def stored(name):
    spec = importlib.util.spec_from_file_location(name.replace("/", "_"), STORED / f"{name}_mc.py")
    module = sys.modules[spec.name] = importlib.util.module_from_spec(spec)
    spec.loader.exec_module(module)
    return module


def assert_runs_as_before(name, backend):
    module, function = name.split(".")
    relaxed, case = getattr(stored(module), function).using(backend), CASES[name]
    constants = {key: np.array(value) for key, value in case["constants"].items()}
    for box, before in zip(case["boxes"], case["results"]):
        result = relaxed.adjoint(*box, **constants)
        now = [result.lower, result.upper, result.cv, result.cc]
        np.testing.assert_allclose(now, before, rtol=1e-9, atol=1e-9)
        if len(relaxed._engine.layout.names) == 1:
            assert_supports(functools.partial(relaxed, **constants), result, *map(np.array, box))


@pytest.mark.filterwarnings("ignore::RuntimeWarning")  # np.where evaluates both sides
@pytest.mark.parametrize(
    "name",
    [pytest.param(name, marks=[pytest.mark.slow] * name.startswith(LONG)) for name in CASES],
)
def test_a_stored_module_runs(name):
    for backend in ("python", "operations"):
        assert_runs_as_before(name, backend)


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::RuntimeWarning")
@pytest.mark.parametrize("name", [name for name in CASES if CASES[name]["compiles"]])
def test_a_stored_module_runs_compiled(name):
    assert_runs_as_before(name, "compiled")


def test_every_stored_function_has_a_case():
    modules = [
        f"{file.parent.name}/{file.stem.removesuffix('_mc')}" for file in STORED.glob("*/*_mc.py")
    ]
    found = {
        f"{module}.{name}"
        for module in modules
        for name, value in vars(stored(module)).items()
        if isinstance(value, subtangent.Relaxed)
    }
    assert found == CASES.keys()


def test_format_2_keeps_its_names():
    names = (STORED / "format2" / "names.txt").read_text("utf-8").split()
    assert names and all(value is not None for value in operator.attrgetter(*names)(format2))
