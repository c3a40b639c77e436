"""The .nl reader and the solver protocol, on files that Pyomo and these tests write."""

import contextlib
import math
import random
import struct

import numpy as np
import pyomo.environ as pyo
import pytest

import subtangent
from subtangent.operations.evaluator import Evaluator

# Minimise 2*v3 + x2 with v3 = (x0 - 1)**2 + 0.5*x1, where 1 <= x0*x1 <= 4 and x2 is binary.
HEADER = ["3 1 1 1 0", "1 1", "0 0", "2 2 2", "0 0 1 1", "1 0 0 0 0", "2 1", "0 0", "0 0 1 0 0"]
RECORDS = [
    ("S", 0, 1, "priority"), ("", 2, 7),
    ("V", 3, 1, 0), ("", 1, 0.5), ("o", 5), ("o", 1), ("v", 0), ("n", 1.0), ("l", 2),
    ("C", 0), ("o", 2), ("v", 0), ("v", 1),
    ("O", 0, 0), ("o", 54), ("", 3), ("v", 3), ("v", 3), ("n", 0.0),
    ("d", 1), ("", 0, 0.0), ("x", 1), ("", 0, 1.5),
    ("r",), ("0", 1.0, 4.0), ("b",), ("1", 3.0), ("2", 0.25), ("3",),
    ("k", 2), ("", 1), ("", 2), ("J", 0, 2), ("", 0, 0.0), ("", 1, 0.0), ("G", 0, 1), ("", 2, 1.0),
]  # fmt: skip


def as_text(records=RECORDS, header=HEADER):
    lines = [kind + " ".join(map(str, fields)) for kind, *fields in records]
    return "\n".join(["g3 1 1 0\t# a comment", *header, *lines, ""]).encode()


def as_binary():
    def packed(field):
        if isinstance(field, str):
            return struct.pack("<i", len(field)) + field.encode()
        return struct.pack("<d" if isinstance(field, float) else "<i", field)

    body = b"".join(kind.encode() + b"".join(map(packed, fields)) for kind, *fields in RECORDS)
    return "\n".join(["b3 1 1 0", *HEADER, ""]).encode() + body


def read(tmp_path, data):
    (tmp_path / "p.nl").write_bytes(data)
    return subtangent.read_nl(tmp_path / "p.nl")


def outputs(problem, x):
    return Evaluator(problem.operations).jacobian("python", np.array(x, float))[0]


@pytest.mark.parametrize(
    "data",
    [as_text(), as_text().replace(b"\n", b"\r\n"), as_binary()],
    ids=["text", "crlf", "binary"],
)
def test_every_segment(tmp_path, data):
    (tmp_path / "p.col").write_text("a\r\nb\r\nc\r\n")
    problem = read(tmp_path, data)
    assert problem.box.tolist() == [[-math.inf, 3], [0.25, math.inf], [0, 1]]
    assert problem.integer.tolist() == [False, False, True] and problem.names == ["a", "b", "c"]
    assert problem.start.tolist() == [1.5, 0, 0] and problem.ranges.tolist() == [[1, 4]]
    assert outputs(problem, [3, 2, 1]).tolist() == [11, 6]
    x = np.linspace(0.5, 3, 1_000_001)
    assert subtangent.minimize(problem).fun == pytest.approx(
        np.min(2 * (x - 1) ** 2 + 1 / x), rel=1e-4
    )


def test_pyomo_operators_and_integer_ordering(tmp_path):
    model = pyo.ConcreteModel()
    model.x = pyo.Var(range(8), bounds=(0, 9), initialize=lambda m, k: 1 + k % 3)
    x = model.x
    for k in (1, 3, 5, 7):
        x[k].domain = pyo.Integers
    model.shared = pyo.Expression(expr=x[0] * x[1] / 10)
    unary = "log log10 exp sqrt sin cos tan asin acos atan sinh cosh tanh asinh atanh".split()
    terms = [getattr(pyo, name)(model.shared) for name in [*unary, "floor", "ceil"]]
    terms += [
        pyo.acosh(x[2] + 1),
        abs(-x[3]),
        x[2] ** x[3],
        pyo.Expr_if(x[0] >= 2, pyo.log(x[0] + 1.5), x[2]),
    ]
    model.rows = pyo.Constraint(range(len(terms)), rule=lambda m, k: terms[k] + x[6] <= 99)
    model.goal = pyo.Objective(expr=model.shared + x[4] * x[5] + x[7], sense=pyo.maximize)
    model.write(str(tmp_path / "p.nl"), io_options={"symbolic_solver_labels": True})
    problem = subtangent.read_nl(tmp_path / "p.nl")
    variables = [model.find_component(name) for name in problem.names]
    assert problem.maximize and problem.integer.tolist() == [v.is_integer() for v in variables]
    expected = [model.goal(), *(model.find_component(name)() for name in problem.constraint_names)]
    assert outputs(problem, problem.start) == pytest.approx(expected)


@pytest.mark.parametrize(
    ("old", "new", "words"),
    [
        (b"o2\n", b"o48\n", r"p.nl:21: the operator atan2"),
        (b"o2\n", b"o999\n", "o999 is not an operator"),
        (b"C0\n", b"F0 1 -1 gamma\nC0\n", "external function `gamma`"),
        (b"01.0 4.0", b"5 1 2", "complementarity"),
        (b"priority", b"sosno", "special ordered sets"),
        (b"v1\n", b"v9\n", "p.nl:23: there is no variable 9"),
        (b"n1.0", b"nnan", "finite number"),
        (b"3 1 1 1 0", b"3000000000000 1 1 1 0", "too short"),
        (b"\n3\nv3", b"\n999999999999\nv3", "too short"),
        (b"G0 1\n2 1.0\n", b"", "G segments have 0 terms, but the header says 1"),
        (b"g3", b"<html>", "no .nl file"),
    ],
)
def test_bad_files(tmp_path, old, new, words):
    with pytest.raises(subtangent.Error, match=words):
        read(tmp_path, as_text().replace(old, new))


@pytest.mark.parametrize("data", [as_text(), as_binary()], ids=["text", "binary"])
def test_damaged_files_give_only_clear_errors(tmp_path, data):
    for end in range(len(data) - 4):
        with pytest.raises(subtangent.Error, match=r"p\.nl:"):
            read(tmp_path, data[:end])
    chance, accepted = random.Random(0), 0
    for _ in range(1500):
        damaged = bytearray(data)
        for _ in range(chance.randint(1, 3)):
            at = chance.randrange(len(damaged))
            damaged[at : at + chance.randint(0, 2)] = chance.choice(
                [b"", b"9", b"-1", b"\n", b"o35\n", b"o64\n", bytes([chance.randrange(256)])]
            )
        with contextlib.suppress(subtangent.Error):
            accepted += len(read(tmp_path, damaged).box) > 0
    assert 0 < accepted < 1000


def test_deep_expressions_and_no_objective(tmp_path):
    header = ["1 1 0 0 1", "1 0", "0 0", "1 0 0", "0 0 0 1", "0 0 0 0 0", "0 0", "0 0", "0 0 0 0 0"]
    nest = [("o", 0), ("n", 1.0), ("o", 16)] * 20_000
    problem = read(
        tmp_path, as_text([("C", 0), *nest, ("v", 0), ("r",), ("4", 2.0), ("b",), ("3",)], header)
    )
    result = subtangent.minimize(problem)
    assert (result.status, result.fun) == ("optimal", 0) and result.x == pytest.approx([2])


def _model(size=2, domain=pyo.Reals, least=1, sense=pyo.minimize):
    model = pyo.ConcreteModel()
    model.x = x = pyo.Var(range(size), bounds=(0, 2.5), domain=domain)
    model.row = pyo.Constraint(expr=x[0] * x[1] >= least)
    waves = sum(
        pyo.sin(7 * x[k] * x[k - 1]) + pyo.cos(5 * (x[k] - x[k - 2])) for k in range(2, size)
    )
    model.goal = pyo.Objective(expr=x[0] + 4 * x[1] + waves, sense=sense)
    return model


@pytest.mark.parametrize(
    ("options", "condition", "value"),
    [
        ({}, "optimal", 4),
        ({"least": 7}, "infeasible", None),
        ({"domain": pyo.Integers}, "optimal", 5),
        ({"sense": pyo.maximize}, "optimal", 12.5),
        ({"size": 25}, "maxIterations", None),
    ],
)
def test_pyomo(options, condition, value):
    model, solver = _model(**options), pyo.SolverFactory("asl:subtangent")
    results = solver.solve(model, options={"time_limit": 1}, load_solutions=value is not None)
    assert str(results.solver.termination_condition) == condition
    assert value is None or model.goal() == pytest.approx(value, rel=2e-4)


def test_protocol(folder):
    (folder.path / "p.nl").write_bytes(as_text())
    assert subtangent.__version__ in folder.subtangent("-v").stdout
    assert "unknown option `speed`" in folder.subtangent("p", "-AMPL", "speed=9", status=2).stderr
    folder.subtangent("p", "-AMPL", subtangent_options="node_limit 0")
    assert (folder.path / "p.sol").read_text().endswith("objno 0 404\n")
    assert "optimal" in folder.subtangent("solve", "p.nl", "--threads", "1").stdout


ONE_VARIABLE = [
    "1 0 1 0 0",
    "0 1",
    "0 0",
    "0 1 0",
    "0 0 0 1",
    "0 0 0 0 0",
    "0 0",
    "0 0",
    "0 0 0 0 0",
]


def of_one_variable(expression, header=ONE_VARIABLE, more=()):
    """Minimise an expression, given in prefix order, on [-2, 3]."""
    records = [(word,) for word in expression.split()]
    return as_text([*more, ("O", 0, 0), *records, ("b",), ("0 ", -2, 3)], header)


@pytest.mark.parametrize(
    ("expression", "plain"),
    [
        ("o35 o21 o29 v0 n0 o29 o43 v0 n0 n5 v0", lambda x: 5 if x > 0 and math.log(x) > 0 else x),
        ("o35 o20 o23 v0 n0 o22 o43 v0 n0 v0 n5", lambda x: x if x <= 0 or math.log(x) < 0 else 5),
        ("o35 o70 3 o29 v0 n0 o29 o43 v0 n0 o29 o43 o43 v0 n-1 n5 v0",
         lambda x: 5 if x > 0 and math.log(x) > 0 and math.log(math.log(x)) > -1 else x),
        ("o35 o71 3 n0 o23 v0 n0 o22 o43 v0 n0 v0 n5", lambda x: x if x < 1 else 5),
        ("o35 o72 o29 v0 n0 o29 o43 v0 n0 n1 v0 n5", lambda x: x if x > 1 or x <= 0 else 5),
        ("o35 o73 o29 v0 n0 o29 v0 n1 n5 v0", lambda x: 5 if (x > 0) == (x > 1) else x),
        ("o35 o21 o13 v0 n2 v0 n-3", lambda x: x if math.floor(x) else -3),
        ("o35 o62 n2 o59 2 o29 v0 n0 o29 v0 n1 o16 v0 n0", lambda x: -x if x > 1 else 0),
        ("o60 3 o13 v0 n1 o14 v0", lambda x: 1.0 * (math.floor(x) == 1) + (x % 1 == 0)),
        ("o35 o74 3 o13 v0 n1 n2 n4 v0", lambda x: x if math.floor(x) in (1, 2) else 4),
        ("o35 o22 v0 n-2.5 o39 n-1 v0", lambda x: x),
        ("o79 v0", lambda x: 1 / (1 + math.exp(-x))),
        ("o80 v0 n1.5", lambda x: math.copysign(abs(x) ** 1.5, x)),
        ("o80 v0 o15 v0", lambda x: abs(x) ** abs(x) * (-1 if x < 0 else 1)),
    ],
)  # fmt: skip
def test_operators_as_in_the_asl(tmp_path, expression, plain):
    problem, grid = read(tmp_path, of_one_variable(expression)), np.arange(-2000, 3001) / 1000
    assert [outputs(problem, [x])[0] for x in grid[::250]] == pytest.approx(
        [plain(x) for x in grid[::250]]
    )
    result = subtangent.minimize(problem)
    assert result.success and result.fun == pytest.approx(min(map(plain, grid)), abs=2e-3)


def test_old_headers_short_opcodes_and_unused_infinities(tmp_path):
    old = [*ONE_VARIABLE[:3], "0 1", "0 0", "0 0", *ONE_VARIABLE[6:]]
    suffix = [("S", 4, 1, "cap"), ("", 0, math.inf)]
    short = "\n".join(["z3 1 1 0", *ONE_VARIABLE, ""]).encode() + struct.pack(
        "<ciichcicc2d", b"O", 0, 0, b"o", 77, b"v", 0, b"b", b"0", -2.0, 3.0
    )
    for data in (of_one_variable("o77 v0", old), of_one_variable("o77 v0", more=suffix), short):
        assert outputs(read(tmp_path, data), [3]) == [9]


def test_a_limit_with_no_point_has_its_own_code(folder):
    (folder.path / "p.nl").write_bytes(of_one_variable("o43 v0"))
    folder.subtangent("p", "-AMPLln", "time_limit=0")
    assert (folder.path / "p.sol").read_text().endswith("objno 0 472\n")


@pytest.mark.parametrize("sign", [1, -1])
def test_dual_values(sign):
    """The least x + 4y with xy >= b is 4*sqrt(b), whose derivative at 1 is 2."""
    model = _model()
    model.goal.set_value(sign * model.goal.expr)
    model.goal.sense = pyo.minimize if sign > 0 else pyo.maximize
    model.idle = pyo.Constraint(expr=model.x[0] + model.x[1] <= 4)
    model.dual = pyo.Suffix(direction=pyo.Suffix.IMPORT)
    pyo.SolverFactory("asl:subtangent").solve(model)
    assert [model.dual[model.row], model.dual[model.idle]] == pytest.approx([2 * sign, 0], abs=1e-4)
