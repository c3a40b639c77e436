"""Compiled code on disk is shared, never stale, and optional."""

import concurrent.futures
import os
import sys
import threading

import pytest

from subtangent.backends.native.notice import compiling
from subtangent.runtime import cache

SCRIPT = """
    import sys, subtangent, model
    from subtangent.backends.compiled import numba_private
    upper = subtangent.relax(model.f).using("compiled").bounds(0, 1)[1]
    print(upper, numba_private.compilations)
"""
MODEL = "from helper import gain\nK = {}\ndef f(x):\n    return K * gain(2) * x\n"


@pytest.mark.slow
def test_a_second_process_compiles_nothing_until_something_changes(folder):
    def run(k, power):
        folder.write("model.py", MODEL.format(k))
        folder.write("helper.py", f"def gain(n):\n    return n**{power}\n")
        return folder.python(SCRIPT).split()

    assert run(1.5, 2)[0] == "6.0"
    assert run(1.5, 2) == ["6.0", "0"]
    assert run(2.5, 2)[0] == "10.0"
    assert run(2.5, 3)[0] == "20.0"


@pytest.mark.slow
def test_a_checkpointed_loop_is_cached_too(folder):
    loop = "    for _ in subtangent.checkpoint(range(3)):\n        x = x + x\n"
    folder.write("model.py", f"import subtangent\ndef f(x):\n{loop}    return x\n")
    assert folder.python(SCRIPT).split()[0] == "8.0"
    assert folder.python(SCRIPT).split() == ["8.0", "0"]


@pytest.mark.slow
def test_four_processes_fill_one_empty_cache(folder):
    folder.write("model.py", "def f(x):\n    return x + x\n")
    script, place = folder.write("script.py", SCRIPT), folder.path / "cache"

    def run(_=None):
        return folder.run(sys.executable, str(script), SUBTANGENT_CACHE=str(place)).stdout.split()

    with concurrent.futures.ThreadPoolExecutor(4) as pool:
        assert [printed[0] for printed in pool.map(run, range(4))] == ["2.0"] * 4
    assert run() == ["2.0", "0"]
    for damaged in place.glob("*/model-*/*"):
        damaged.write_bytes(damaged.read_bytes()[:-9])
    assert run() == ["2.0", "1"]


@pytest.mark.slow
def test_no_cache_can_be_written(folder):
    folder.write("model.py", "def f(x):\n    return x\n")
    assert folder.python(SCRIPT, SUBTANGENT_CACHE=os.devnull).split()[0] == "1.0"


def test_rule_codes_do_not_depend_on_the_order_of_imports(folder):
    """Cached kernels know rules only by their codes."""
    listing = "\nfrom subtangent.operations.dispatch import RULES\nprint([r.name for r in RULES])"
    firsts = (
        "from subtangent import xlogx",
        "from subtangent import elemental",
        "import subtangent.format2",
    )
    assert len({folder.python(first + listing) for first in firsts}) == 1


@pytest.mark.parametrize("terminal", [True, False])
def test_a_long_compile_says_so_only_on_a_terminal(terminal, capsys, monkeypatch):
    monkeypatch.setattr(sys.stderr, "isatty", lambda: terminal)
    with compiling("a model"):
        for timer in threading.enumerate():
            if isinstance(timer, threading.Timer):
                timer.join()
    assert ("compiling a model" in capsys.readouterr().err) == terminal


SOLVE = """
    import sys, numpy as np, subtangent
    result = subtangent.minimize(lambda z: np.exp(z[0]) * z[0] * z[1], [(-1, 1), (-2, 2)])
    print(result.status, *sorted({"libcst", "numba"} & set(sys.modules)))
"""


def test_a_solve_needs_no_numba_and_a_second_no_parser(folder):
    own = {"SUBTANGENT_CACHE": str(folder.path / "cache")}
    assert folder.python(SOLVE, **own) == "optimal libcst\n"
    assert folder.python(SOLVE, **own) == "optimal\n"


@pytest.mark.slow
@pytest.mark.parametrize("is_writable", [True, False])
def test_processes_compile_the_same_kernels_at_once(folder, is_writable):
    script = folder.write(
        "script.py",
        """
        import numpy as np, subtangent
        print(subtangent.relax(lambda x: x[0] * x[1]).batch(np.ones((100_000, 2)), 0, 2).cc[-1])
        """,
    )
    place = str(folder.path / "cache") if is_writable else os.devnull
    with concurrent.futures.ThreadPoolExecutor(3) as pool:
        runs = pool.map(
            lambda _: folder.run(sys.executable, script, SUBTANGENT_CACHE=place), range(4)
        )
        assert [run.stdout for run in runs] == ["2.0\n"] * 4


def test_the_cache_drops_what_has_gone_unused_and_nothing_else(folder, monkeypatch):
    monkeypatch.setenv("SUBTANGENT_CACHE", str(folder.path))
    monkeypatch.setattr(cache, "MOST_BYTES", 3500)
    monkeypatch.setattr(cache, "_room", 0)
    theirs, key = folder.write("notes/of/mine.txt", "x" * 9000), cache.digest("any")
    for age, name in enumerate("abc"):
        cache.save(name, key, bytes(1000))
        os.utime(next(folder.path.glob(f"*/{name}/{key}")), (age, age))
    assert cache.load("a", key)
    cache.save("d", key, bytes(1000))
    assert [name for name in "abcd" if cache.holds(name)] == ["a", "c", "d"] and theirs.exists()
