"""One short use of each dependency. CI also runs this file on the oldest allowed versions."""

import json

import numpy as np
import paper
import pytest
from scipy.optimize import LinearConstraint, NonlinearConstraint

import subtangent


@pytest.mark.parametrize("backend", ["compiled", "operations"])
def test_the_backends_agree(backend):
    relaxed, box = subtangent.relax(paper.f), ([1.5, 2.5], [1.0, 2.0], [2.0, 3.0])
    ours, expected = (relaxed.using(name).adjoint(*box) for name in (backend, "python"))
    assert ours.cv <= paper.f(np.array(box[0])) <= ours.cc
    assert ours.cv_subgradient == pytest.approx(expected.cv_subgradient)
    assert relaxed.using(backend).batch([box[0]] * 5, *box[1:]).cv == pytest.approx([ours.cv] * 5)


def test_the_solver():
    curve = NonlinearConstraint(lambda x: x[0] * x[1], 1, np.inf)
    result = subtangent.minimize(lambda x: x[0] + 4 * x[1], [(0, 3)] * 2, constraints=curve)
    assert result.success and result.fun == pytest.approx(4, rel=2e-4)
    # Propagation cannot see that these clash, so the proof is a ray from HiGHS.
    clash = LinearConstraint([[1, 1, 0], [0, 1, 1], [1, 0, 1], [-1, -1, -1]], [1, 1, 1, -1.4])
    result = subtangent.minimize(lambda x: x[0], [(0, 1)] * 3, constraints=clash)
    assert result.status == "infeasible" and result.nodes <= 2


def test_the_commands(folder):
    folder.write("model.py", "def f(x):\n    return x * (x - 2)\n")
    assert "solve" in folder.subtangent("--help").stdout
    folder.subtangent("generate", "model.py")
    assert folder.python("import model_mc\nprint(model_mc.f.gradient(3.0))").strip() == "4.0"
    printed = folder.subtangent(
        "solve", "model.py", "--lower", "0", "--upper", "3", "--json"
    ).stdout
    assert json.loads(printed)["fun"] == pytest.approx(-1, rel=2e-4)
