"""Time subtangent beside MC++ called from C++, and check that the answers agree.

Run: python benchmarks/mcpp.py FOLDER, with a checkout of github.com/omega-icl/mcpp. It needs g++.
"""

import argparse
import ctypes
import functools
import subprocess
import tempfile
from pathlib import Path

import numpy as np
from mcpp_models import CASES
from timing import best_times, duration, print_table, ratio

import subtangent


def built(checkout, folder):
    library, source = Path(folder, "mcpp.so"), Path(__file__).with_suffix(".cpp")
    includes = [f"-I{checkout / 'src' / part}" for part in ("mc", "3rdparty/fadbad++")]
    options = "-O3 -march=native -DNDEBUG -std=c++17 -shared -fPIC -fno-semantic-interposition"
    subprocess.run(["g++", *options.split(), *includes, source, "-o", library], check=True)
    return ctypes.CDLL(library).relax


def boxes(size, low, high, count):
    """Each is the model's whole range less up to a tenth at each end, with a random point."""
    random = np.random.default_rng(0)
    cuts = (high - low) * random.uniform(0, 0.1, (2, count, size))
    lower, upper = low + cuts[0], high - cuts[1]
    return random.uniform(lower, upper), lower, upper


def assert_agrees(ours, rows):
    """We are nowhere looser. Where the relaxations are equal, so are the subgradients."""
    slack, size = 1e-7 * np.abs(rows[:, :4]).max(), rows.shape[1] // 2 - 2
    for side, (sign, name) in enumerate(((1, "cv"), (-1, "cc"))):
        gain = sign * (getattr(ours, name)[: len(rows)] - rows[:, 2 + side])
        assert (gain >= -slack).all(), f"our {name} is looser than MC++'s"
        assert (gain <= 0.5 * (rows[:, 3] - rows[:, 2])).all(), f"our {name} is far from MC++'s"
        slopes, is_equal = rows[:, 4 + side * size :][:, :size], gain <= 1e-6 * slack
        own = getattr(ours, f"{name}_subgradient")[: len(rows)]
        np.testing.assert_allclose(own[is_equal], slopes[is_equal], 1e-5, slack)


def row(peer, function, size, low, high):
    given = boxes(size, low, high, 64 if size > 1000 else 1024)
    rows = np.empty((2 if size > 1000 else 64, 4 + 2 * size))
    pointers = [part.ctypes.data_as(ctypes.c_void_p) for part in (*given, rows)]
    theirs = functools.partial(peer, function.__name__.encode(), len(rows), size, *pointers)
    relaxed, first = subtangent.relax(function), [part[0] for part in given]
    compiled, listed = relaxed.using("compiled"), relaxed.using("operations", threads=1)
    tight = subtangent.relax(function, rules="tight").using("operations")
    theirs()
    assert_agrees(listed.batch(*given), rows)
    np.testing.assert_allclose(compiled.adjoint(*first).cv, listed.batch(*given).cv[0], 1e-9, 1e-9)
    calls = [functools.partial(f.adjoint, *first) for f in (compiled, listed, tight)]
    times = best_times(theirs, *calls, lambda: listed.batch(*given), rounds=40, seconds=0.004)
    each, one, listed_one, tight_one, batch = np.divide(times, [len(rows), 1, 1, 1, len(given[0])])
    ratios = each / one, each / listed_one, each / batch, tight_one / listed_one
    return function.__name__, size, duration(each), *map(ratio, ratios)


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("checkout", type=Path)
    with tempfile.TemporaryDirectory() as folder:
        peer = built(parser.parse_args().checkout, folder)
        header = ["Model", "n", "MC++", "`compiled`", "`operations`", "`batch`", "tight / classic"]
        print_table(header, (row(peer, *case) for case in CASES))


if __name__ == "__main__":
    main()
