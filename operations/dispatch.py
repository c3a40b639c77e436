"""Reach any rule by its code, so that one compiled kernel serves every list."""

from __future__ import annotations

import functools
import linecache
from collections.abc import Callable
from typing import Any

from ..runtime.markers import inlined
from ..runtime.rules.envelopes import curve_rule
from ..runtime.rules.floats import NAN
from ..runtime.rules.planes import ZERO
from ..runtime.rules.registry import RULES, Rule

#: Each switch, its compilable form, and example arguments. All kernels call one copy of them.
SWITCHES: list[tuple[Callable[..., Any], Callable[..., Any], tuple[Any, ...]]] = []


def _switch(parameters: str, case: Callable[[Rule], str], otherwise: str) -> Callable[..., Any]:
    """A function of a code and some parameters. `case` gives its expression for each rule."""
    space: dict[str, Any] = {"__name__": __name__, "ZERO": ZERO, "NAN": NAN, **_SHARED}
    for rule in RULES:
        space |= {
            f"{part}{rule.code}": getattr(rule, part)
            for part in ("relax", "jet", "inside", "shape")
        }
    cases = {rule.code: text for rule in RULES if (text := case(rule))}
    table = {
        code: eval(f"lambda code, {parameters}: {text}", space) for code, text in cases.items()
    }
    default = eval(f"lambda code, {parameters}: {otherwise}", space)
    lines = [f"    if code == {code}: return {text}\n" for code, text in cases.items()]
    lines = [f"def switch(code, {parameters}):\n", *lines, f"    return {otherwise}\n"]
    file = f"<switch {parameters}: {otherwise}>"
    linecache.cache[file] = (0, None, lines, file)  # The compiled form is made from the text.
    exec(compile("".join(lines), file, "exec"), space)

    @functools.wraps(space["switch"])
    def in_python(code: int, *arguments: Any) -> Any:
        return table.get(code, default)(code, *arguments)

    relaxations = "y" in parameters and "jet" not in "".join(cases.values())
    example = [
        (1.0,) * 4 if relaxations and name != "p" else 1.0 for name in parameters.split(", ")
    ]
    SWITCHES.append((in_python, space["switch"], (0, *example)))
    return in_python


def _operands(rule: Rule) -> str:
    return ", ".join([*"xyz"[: rule.arity], "p"])


_SHARED: dict[str, Any] = {}
#: (code, x, p) -> value and two derivatives
unary_jet = _switch("x, p", lambda r: f"jet{r.code}(x, p)" * (r.arity == 1), "(NAN, NAN, NAN)")
#: (code, x, y, p) -> value, two first and three second derivatives
binary_jet = _switch(
    "x, y, p", lambda r: f"jet{r.code}(x, y, p)" * (r.arity == 2), "(x, 1.0, 0.0, 0.0, 0.0, 0.0)"
)
#: (code, low, high, p) -> Shape. A rule that has none gets NaN for a curvature.
shape = _switch(
    "low, high, p",
    lambda r: f"shape{r.code}(low, high, p)" * bool(r.shape),
    "(-1e309, 1e309, NAN, 1e309, 1e309, 1e309, 1e309)",
)
#: (code, x, y, p) -> whether the intervals are in the rule's domain
inside = _switch(
    "x, y, p", lambda r: f"bool(inside{r.code}({_operands(r)}))" * bool(r.inside), "True"
)

# The curves share one compiled copy of their envelope, which looks up their jets by code.
_SHARED["curve"] = curve_rule(
    inlined(lambda x, both: unary_jet(both[0], x, both[1])),
    inlined(lambda low, high, both: shape(both[0], low, high, both[1])),
    bends=True,
    limited=True,
)
#: (code, x, y, z, p) -> the relaxation, and three blocks of slopes
relax = _switch(
    "x, y, z, p",
    lambda r: (
        f"relax{r.code}({_operands(r)}) + ({'ZERO, ' * (3 - r.arity)})".removesuffix(" + ()")
        * (r.family != "curve")
    ),
    "curve(x, (code, p)) + (ZERO, ZERO)",
)
