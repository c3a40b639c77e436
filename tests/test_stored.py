"""Modules that earlier releases generated still run. The fixtures are never generated again.

`results.json` has what format 1's own runtime gave for each function, and on which backends.
"""

import functools
import importlib.util
import json

import numpy as np
import pytest
from checks import assert_supports
from conftest import ROOT

import subtangent

STORED = ROOT / "tests" / "stored" / "format1"
CASES = json.loads((STORED / "results.json").read_text("utf-8"))


@functools.cache
def stored(name):
    spec = importlib.util.spec_from_file_location(f"stored_{name}", STORED / f"{name}_mc.py")
    module = importlib.util.module_from_spec(spec)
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
@pytest.mark.parametrize("name", CASES)
def test_format_1_runs(name):
    for backend in ("python", "operations"):
        assert_runs_as_before(name, backend)


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::RuntimeWarning")
@pytest.mark.parametrize("name", [name for name in CASES if CASES[name]["compiles"]])
def test_format_1_runs_compiled(name):
    assert_runs_as_before(name, "compiled")


def test_every_stored_function_has_a_case():
    found = {
        f"{file.stem.removesuffix('_mc')}.{name}"
        for file in STORED.glob("*_mc.py")
        for name, value in vars(stored(file.stem.removesuffix("_mc"))).items()
        if isinstance(value, subtangent.Relaxed)
    }
    assert found == CASES.keys()
