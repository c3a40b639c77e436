"""Kinds of fault that users of other tools have met."""

import math

import numpy as np
import pytest
from checks import assert_supports
from conftest import on_every_backend
from expressions import function_of, module_from

import subtangent

every_rule_set = pytest.mark.parametrize("rules", ["classic", "tight"])


def relaxed_at(text, point, lower, upper, rules="classic"):
    function = function_of(text)
    point, lower, upper = (np.array(x, float, ndmin=1) for x in (point, lower, upper))
    result = subtangent.relax(function, rules=rules).adjoint(point, lower, upper)
    assert_supports(function, result, point, lower, upper)
    return result


def test_composition_where_cv_is_below_cc():
    result = relaxed_at("1 / (x[0] * x[1] - 3)", [0.5, 0.5], [0, 0], [1, 1])
    assert (result.cv, result.cc) == pytest.approx((-5 / 12, -1 / 3))


def test_tangent_point():
    result = relaxed_at("x[0]**5", 0, -1, 1)
    assert (result.cv, result.cv_subgradient[0]) == pytest.approx((-0.326447, 0.673553), abs=1e-6)


def test_curvature():
    result = relaxed_at("asin(x[0])", 0.5, 0.1, 0.9)
    assert (result.cv, result.cc) == pytest.approx((0.523599, 0.609968), abs=1e-6)


@every_rule_set
@pytest.mark.parametrize(
    "case",
    [
        ("exp(x[0])", 0, 0, 1),
        ("exp(x[0])", 1, 0, 1),
        ("exp(x[0]**2)", 1, 0.1, 1),
        ("sqrt(x[0] * x[0] + x[1] * x[1])", [0, 0], [-1, -1], [1, 1]),
        ("sqrt(x[0])", 0, 0, 1),
        ("x[0] * log(x[0])", 0, 0, 1),
        ("x[0] ** x[1]", [0, 1], [0, 0.01], [2, 3]),
        ("exp(x[0])", 2, 2, math.nextafter(2, 3)),
        ("x[0] * x[1]", [2, 0.5], [2, -1], [2, 1]),
        ("x[0] * x[1]", [1, 1], [1, 1e-9], [1e9, 1]),
        ("exp(exp(x[0])) - exp(exp(x[1]))", [7, 7], [0, 0], [9, 9]),
    ],
    ids=lambda case: f"{case[0]} at {case[1]}",
)
def test_faces_kinks_and_thin_boxes(case, rules):
    assert np.isfinite(relaxed_at(*case, rules).cv_subgradient).all()


@every_rule_set
def test_a_point_box_has_the_derivatives(rules):
    result = relaxed_at("exp(x[0]) / x[1] + sin(x[0] * x[1])", [2, 3], [2, 3], [2, 3], rules)
    expected = [math.exp(2) / 3 + 3 * math.cos(6), -math.exp(2) / 9 + 2 * math.cos(6)]
    assert result.cv_subgradient == pytest.approx(expected)
    assert result.cc_subgradient == pytest.approx(expected)


@every_rule_set
@pytest.mark.parametrize(
    ("text", "lower", "upper", "expected"),
    [
        ("x[0] * exp(x[1])", [0, 0], [1, 1000], (0, math.inf)),
        ("cos(2 * np.pi * x[0])", 0.25, 1.25, (-1, 1)),
        ("x[0]**2.0", -1, 1, (0, 1)),
        ("x[0]**-1.0", -2, -1, (-1, -0.5)),
        ("x[0] * x[0]", -2, 6, (0, 36)),
        ("3 * x[0] * x[0]", -2, 6, (0, 108)),
        ("(x[0] + x[1]) * (x[0] + x[1])", [-1, -1], [1, 1], (0, 4)),
        ("x[0] - x[0]", -2, 6, (0, 0)),
        ("3 * x[0] + x[1] - x[0]", [0, 0], [1, 1], (0, 3)),
        ("exp(x[0]) - 2 * (x[1] + exp(x[0]) / 2)", [0, 0], [1, 1], (-2, 0)),
        ("x[0] * log(x[0])", 0.1, 1, (-1 / math.e, 0)),
    ],
)
def test_ranges(text, lower, upper, expected, rules):
    result = relaxed_at(text, np.add(lower, upper) / 2, lower, upper, rules)
    assert (result.lower, result.upper) == pytest.approx(expected, abs=1e-12)


def test_arrhenius_form_is_recognised():
    written = relaxed_at("exp(-40 / (8.3 * x[0]))", 2, 1, 9)
    own = subtangent.relax(lambda t: subtangent.arrhenius(t, 40 / 8.3)).adjoint(2, 1, 9)
    assert (written.cv, written.cc) == pytest.approx((own.cv, own.cc))


@pytest.mark.parametrize(
    ("text", "lower", "upper", "share"),
    [
        ("x[0]**4 - 16 * x[0]**2 + 5 * x[0]", [-5], [5], 0.5),
        ("x[0] * exp(x[0])", [-1], [2], 0.6),
        ("x[0] / (1 + x[0]**2)", [-3], [3], 0.5),
        ("exp(x[0] * x[1] - x[0] - x[1])", [0, 0], [1, 1], 0.7),
        ("x[0] / x[1]", [1, 1], [4, 4], 0.95),
    ],
)
def test_tight_rules_gain(text, lower, upper, share):
    point = 0.45 * np.array(lower) + 0.55 * np.array(upper)
    classic, tight = (
        relaxed_at(text, point, lower, upper, rules) for rules in ("classic", "tight")
    )
    assert tight.cc - tight.cv < share * (classic.cc - classic.cv)


def _with_domains(x):
    first = np.tan(x[0])
    return (
        first
        + np.log(x[1])
    )  # fmt: skip


@pytest.mark.parametrize(
    ("lower", "upper", "line", "words"),
    [([1.4, 1], [1.8, 2], 1, ["tan", "[1.4, 1.8]"]), ([0, -1], [1, 1], 4, ["log", "[-1, 1]"])],
)
@on_every_backend
def test_domain_errors_name_the_line(backend, lower, upper, line, words):
    with pytest.raises(subtangent.DomainError) as caught:
        subtangent.relax(_with_domains).using(backend).adjoint(upper, lower, upper)
    for word in [f"test_hard_cases.py:{_with_domains.__code__.co_firstlineno + line}:", *words]:
        assert word in str(caught.value)


def test_a_check_on_a_variable_is_a_domain(backend):
    def checked(x):
        if x < 0:
            raise ValueError("negative")
        return x * 2

    relaxed = subtangent.relax(checked).using(backend)
    assert relaxed.bounds(0, 1) == (0, 2)
    with pytest.raises(subtangent.DomainError, match="raise ValueError"):
        relaxed.bounds(-1, 1)


def test_repeated_index():
    assert list(relaxed_at("np.sum(x[[0, 0]])", [1, 1], [0, 0], [2, 2]).cv_subgradient) == [2, 0]


def test_constants_are_exact(backend):
    c, short, infinity = -2.0, np.float32(0.1), np.inf
    relaxed = subtangent.relax(lambda x: c**2 + min(x, infinity) * short).using(backend)
    assert relaxed.adjoint(1, 1, 1).cv == 4 + float(short)


def test_promise_narrows_a_range():
    def model(x):
        return np.log(subtangent.within(x[0] * x[0] - x[0] * x[1] + 1, 0.5, 3))

    result = subtangent.relax(model).adjoint([0.5, 0.5], 0, 1)
    assert result.lower == pytest.approx(math.log(0.5))
    assert_supports(model, result, np.array([0.5, 0.5]), [0, 0], [1, 1])


def test_a_guarded_plane_holds_where_the_guard_does_not():
    def model(x):
        return subtangent.xlogx(x[0] - x[1]) if x[0] > x[1] else -0.3

    assert subtangent.verify(model, [0, 0], [1, 1]).ok


def test_two_lambdas_on_one_line():
    first, second = (lambda x: x + 1), (lambda x: x * 3)
    assert subtangent.relax(first).bounds(0, 1) == (1, 2)
    assert subtangent.relax(second).bounds(0, 1) == (0, 3)


def test_no_source_gives_a_way_round():
    with pytest.raises(subtangent.UnsupportedCode, match=r"\.py file or a notebook cell"):
        subtangent.relax(eval("lambda x: x"))


def test_source_edited_after_import_is_refused(folder):
    printed = folder.python("""
        import pathlib, subtangent
        pathlib.Path("m.py").write_text("def f(x):\\n    return 2 * x\\n")
        import m
        pathlib.Path("m.py").write_text("def f(x):\\n    return 30 * x\\n")
        try:
            subtangent.relax(m.f)
        except subtangent.UnsupportedCode as error:
            print(error)
    """)
    assert "has changed" in printed


@pytest.mark.slow
def test_a_sum_of_five_thousand_terms(folder):
    terms = " + ".join(f"{k}.5*x[{k % 7}]" for k in range(5000))
    folder.write("long.py", f"def f(x):\n    return {terms}\n")
    folder.subtangent("generate", "long.py")
    printed = folder.python("from long_mc import f\nprint(f([1] * 7), *f.bounds([0] * 7, 1))")
    assert printed.split() == ["12500000.0", "0.0", "12500000.0"]


def test_a_variable_named_like_a_module():
    model = module_from("import numpy\ndef f(np, exp):\n    return numpy.exp(np) * exp\n").f
    assert subtangent.relax(model).bounds([0, 1], [1, 2]) == pytest.approx((1, 2 * math.e))
