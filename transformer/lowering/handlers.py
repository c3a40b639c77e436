"""The library functions that compute on variables, and the steps that each becomes."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, replace

from ...runtime.cells.primitives import ELEMENTALS, OVERFLOWING_IN_MATH, RAISING_IN_MATH
from ...runtime.rules.registry import RULES
from .. import making, syntax
from ..analysis.activity import ACTIVE, ARRAY, LIST, MIXED, Fact
from ..references import Library
from ..syntax import Node
from .builder import Builder, Operand
from .operands import operate, special

FLOAT_TYPES = ("builtins.float", "numpy.float64", "numpy.double", "numpy.float_")
_NO_INDEX = "Its result is an index or an order. Use min, max or np.where."
_ADVICE = {
    **dict.fromkeys(["argmax", "argmin", "argsort", "nonzero", "searchsorted", "index"], _NO_INDEX),
    **dict.fromkeys(["sort", "median", "partition"], "Write it with np.sort, or with min and max."),
    **dict.fromkeys(["mod", "fmod", "remainder", "divmod"], "Write x - c * np.floor(x / c)."),
    **dict.fromkeys(["range", "arange", "zeros", "ones", "eye"], "Sizes and counts are constants."),
    **dict.fromkeys(["det", "lstsq"], "Write the formula out, or keep the matrix constant."),
    "floor_divide": "Write np.floor(x / c).",
}


@dataclass
class Arguments:
    """A library call with its arguments lowered and named."""

    b: Builder
    node: Node
    dotted: str
    values: dict[str, Operand]
    nodes: dict[str, Node]
    share: bool

    def __getitem__(self, name: str) -> Operand:
        return self.values[name]

    def constant(self, name: str, default: str = "None") -> Operand:
        if name not in self.values:
            return Operand.literal(default)
        what = f"the argument `{name}` of {self.dotted.removeprefix('builtins.')}"
        return self.b.constant(self.nodes[name], self[name], what, "It must be a constant.")

    def step(self, operation: str, *operands: Operand, boolean: bool = False) -> Operand:
        overflows = self.b.analysis.catches and operation in OVERFLOWING_IN_MATH
        if self.dotted.startswith("math.") and (operation in RAISING_IN_MATH or overflows):
            operation = f"math_{operation}"
        result = self.b.step(self.node, operation, operands, boolean, self.share)
        return result if boolean else self.of_its_library(result)

    def of_its_library(self, value: Operand) -> Operand:
        """Python's floats raise where NumPy's go on. Only a `try` can tell them apart."""
        conversion = {"math": "scalar", "numpy": "as_numpys"}.get(self.dotted.partition(".")[0])
        if conversion and self.b.analysis.catches and self.dotted in ELEMENTWISE:
            return self.b.through(conversion, value)
        return value

    def is_given(self, name: str) -> bool:
        return name in self.values and not self[name].is_literal("None")

    def dtype(self) -> str | Operand:
        """Nothing if none is given, "float", "int" for conditions, or a constant."""
        if not self.is_given("dtype"):
            return ""
        node = self.nodes["dtype"]
        node = node.children[0] if node.kind == "keyword" else node
        kind = getattr(
            self.b.reference(node), "dotted", node.text if node.kind == "literal" else ""
        )
        if kind.strip("'\"") in (*FLOAT_TYPES, "float", "float64"):
            return "float"
        if kind == "builtins.int" and next(iter(self.values.values())).fact.boolean:
            return "int"
        if kind:
            self.b.refuse(node, "variables are 64-bit floats", "Use dtype=float, or leave it out.")
        return self.constant("dtype")

    def cast(self, value: Operand) -> Operand:
        """Apply `dtype`."""
        if not (dtype := self.dtype()):
            return value
        fact = replace(value.fact, boolean=False)
        if isinstance(dtype, str):
            return self.b.through("floats" if dtype == "float" else "as_int", value, fact)
        self.b.notes.rewrites += 1
        return Operand(self.b.mc("cast", value.node, dtype.node), fact, value.effect)

    def kept(self, result: Operand, axis: Operand) -> Operand:
        """Apply `keepdims`."""
        keep, data = self.constant("keepdims", "False"), next(iter(self.values.values()))
        if keep.is_literal("False"):
            return result
        kept = self.b.mc("keep_axis", result.node, data.node, axis.node)
        if not keep.is_literal("True"):
            test = making.primary(keep.node)
            kept = making.group(
                making.node("conditional", "{} if {} else {}", kept, test, result.node)
            )
        return replace(result, node=kept)


Handler = Callable[[Arguments], Operand]
#: dotted name -> the names of its parameters (optional ones end in ?), and its handler
HANDLERS: dict[str, tuple[list[str], Handler]] = {}
ELEMENTWISE: set[str] = set()


def _declare(names: str, parameters: str, handler: Handler, elementwise: bool = False) -> None:
    for name in names.replace("np.", "numpy.").split():
        HANDLERS[name] = parameters.split(), handler
        if elementwise:
            ELEMENTWISE.add(name)


def _as_array(a: Arguments, value: Operand) -> Operand:
    """An operand of a NumPy function, to which a list is an array."""
    fact = replace(value.fact, container=ARRAY * bool(value.fact.container))
    return replace(value, node=a.b.mc("asarray", a.b.mc("operand", value.node)), fact=fact)


def _unary(names: str, operation: str) -> None:
    _declare(names, "x", lambda a: a.step(operation, a["x"]), True)


def _rounding(names: str, operation: str) -> None:
    _declare(names, "x", lambda a: a.b.through("as_int", a.step(operation, a["x"])), True)


def _test(names: str, operation: str) -> None:
    def handler(a: Arguments) -> Operand:
        result = a.step(operation, a["x"], boolean=True)
        # Often the answer is known without the box.
        return replace(result, fact=replace(result.fact, level=MIXED))

    _declare(names, "x", handler, True)


def _binary(names: str, operation: str, parameters: str = "x y") -> None:
    boolean = operation in syntax.COMPARISONS.values()

    def handler(a: Arguments) -> Operand:
        x, y = map(a.__getitem__, parameters.split())
        return a.step(operation, _as_array(a, x) if boolean else x, y, boolean=boolean)

    _declare(
        names, parameters, handler, operation not in ("dot", "matmul", "outer", "polyval", "cross")
    )


def _operator(names: str, operator: str) -> None:
    def handler(a: Arguments) -> Operand:
        x, y = a.of_its_library(a["x"]), a["y"]
        if a.dotted.startswith("numpy.") and operator in "+*":  # lists are arrays here
            x = _as_array(a, x)
        return operate(a.b, a.node, operator, x, y, a.share)

    _declare(names, "x y", handler, operator != "@")


def _along_first_axis(operation: str) -> Handler:
    return lambda a: a.step(operation, a["a"], a.constant("axis", "0"))


def _reduction(
    names: str, operation: str, parameters: str = "a axis? dtype? out? keepdims?"
) -> None:
    def handler(a: Arguments) -> Operand:
        axis, a.values["a"] = a.constant("axis"), a.cast(a["a"])
        if "keepdims" in a.values:
            a.values["a"] = a.b.named(a["a"])
        extra = [a.constant("ddof", "0")] if "ddof?" in parameters else []
        return a.kept(a.step(operation, a["a"], axis, *extra), axis)

    _declare(names, parameters, handler)


for _rule in RULES:
    if _rule.name in ELEMENTALS and _rule.spellings:
        _unary(" ".join(_rule.spellings), _rule.name)
_unary("np.negative operator.neg", "neg")
_unary("np.exp2 math.exp2 scipy.special.exp2", "exp2")
_unary("np.floor", "floor")
_unary("np.ceil", "ceil")
_rounding("math.floor", "floor")
_rounding("math.ceil", "ceil")
_rounding("math.trunc", "trunc")
_unary("np.rint", "rint")
_unary("np.sign", "sign")
_unary("np.trunc np.fix", "trunc")
_operator("np.add operator.add", "+")
_operator("np.subtract operator.sub", "-")
_operator("np.multiply operator.mul", "*")
_operator("np.divide np.true_divide operator.truediv", "/")
_operator("np.power np.pow np.float_power builtins.pow operator.pow", "**")
_operator("np.matmul operator.matmul", "@")
for _name in ("maximum", "minimum", "fmax", "fmin"):
    _binary(f"np.{_name}", _name)
for _name in ("isfinite", "isinf", "isnan"):
    _test(f"np.{_name} math.{_name}", _name)
_binary("math.pow", "power")
_unary("math.xlogx", "xlogx")  # These two are x * log(x), as `rewrites` spells it.
_unary("np.xlogx", "numpy_xlogx")
_binary("np.logaddexp", "logaddexp")
_binary("np.hypot", "hypot")
_binary("subtangent.lmtd", "lmtd", parameters="a b")
_binary("np.dot", "dot", "a b")
_binary("np.outer", "outer", "a b")
_binary("np.polyval", "polyval", "p x")
for _name in syntax.COMPARISONS.values():
    _binary(f"np.{_name}", _name)
_reduction("np.sum", "sum")
_reduction("np.prod", "prod")
for _name, _step in {
    "add": "sum",
    "multiply": "prod",
    "maximum": "amax",
    "minimum": "amin",
}.items():
    _declare(f"np.{_name}.reduce", "a axis?", _along_first_axis(_step))
_reduction("np.mean", "mean")
_reduction("np.cumsum", "cumsum")
_reduction("np.cumprod", "cumprod")
_reduction("np.max np.amax", "amax", "a axis? out? keepdims?")
_reduction("np.min np.amin", "amin", "a axis? out? keepdims?")
_reduction("np.var", "var", "a axis? dtype? out? ddof? keepdims?")
_reduction("np.std", "std", "a axis? dtype? out? ddof? keepdims?")
_reduction("scipy.special.logsumexp", "logsumexp", "a axis? out? keepdims?")


def _scaled(names: str, factor: str) -> None:
    _declare(names, "x", lambda a: a.step("mul", a["x"], Operand.literal(factor)), True)


_scaled("np.deg2rad np.radians math.radians", "0.017453292519943295")
_scaled("np.rad2deg np.degrees math.degrees", "57.29577951308232")
_scaled("np.positive", "1")
_declare("np.imag", "val", lambda a: a.b.through("imaginary", _as_array(a, a["val"]), Fact()))
_declare("np.real", "val", lambda a: a.b.through("real", a["val"]))


def _truth(a: Arguments, name: str) -> Operand:
    if a[name].fact.boolean:
        return a[name]
    return a.step("not_equal", _as_array(a, a[name]), Operand.literal("0"), boolean=True)


def _logical(names: str, operation: str) -> None:
    def handler(a: Arguments) -> Operand:
        return a.step(operation, _truth(a, "x"), _truth(a, "y"), boolean=True)

    _declare(names, "x y", handler, True)


def _quantifier(names: str, operation: str, empty: str) -> None:
    def handler(a: Arguments) -> Operand:
        is_builtin = a.dotted.startswith("builtins.")
        if is_builtin:
            a.values["a"] = a.b.through("items", a["a"])
        truths = _truth(a, "a")
        if "axis" in a.values:
            return a.step(operation, truths, a.constant("axis"), boolean=True)
        padded = replace(truths, node=a.b.mc("padded", truths.node, making.literal(empty)))
        result = a.step(operation, padded, Operand.literal("None"), boolean=True)
        return a.b.through("as_bool" if is_builtin else "as_numpy_bool", result)

    _declare(names, "a axis?", handler)


def _log(a: Arguments) -> Operand:
    if "base" in a.values:
        return a.step("log_base", a["x"], a["base"])
    return a.step("log", a["x"])


def _round(a: Arguments) -> Operand:
    if not {"decimals", "ndigits"} & a.values.keys():
        result = a.step("rint", a["a"])
        return a.b.through("as_int", result) if a.dotted == "builtins.round" else result
    if "ndigits" in a.values:
        advice = "Use np.round, which rounds x * 10**digits."
        return a.b.refuse(a.node, "the built-in round with digits rounds in decimal", advice)
    return a.step("round_to", a["a"], a.constant("decimals"))


def _clip(a: Arguments) -> Operand:
    result = a["a"]
    for operation, names in (("maximum", ("a_min", "min")), ("minimum", ("a_max", "max"))):
        for name in names:
            if a.is_given(name):
                bound = a[name]
                if not a.b.level(bound) and a.nodes[name].kind in (
                    "name",
                    "attribute",
                    "subscript",
                ):
                    end = a.b.mc["INF"]
                    end = making.unary("-", end) if operation == "maximum" else end
                    is_none = making.node("compare", "{} is None", bound.node)
                    bound = Operand(
                        making.node("conditional", "{} if {} else {}", end, is_none, bound.node)
                    )
                result = a.b.step(a.node, operation, [result, bound])
    return result


def _norm(a: Arguments) -> Operand:
    axis, order = a.constant("axis"), a.constant("ord")
    if "keepdims" in a.values:
        a.values["x"] = a.b.named(a["x"])
    if order.is_literal("None", '"fro"', "'fro'"):
        return a.kept(a.step("norm", a["x"], axis), axis)
    return a.kept(a.step("vector_norm", a["x"], order, axis), axis)


def _average(a: Arguments) -> Operand:
    if "weights" not in a.values:
        return a.step("mean", a["a"], a.constant("axis"))
    if "axis" in a.values:
        return refuse_function(a.b, a.node, "np.average with both weights and an axis")
    weights = a.b.named(_as_array(a, a["weights"]))
    weighted = a.step("mul", a["a"], weights)
    sums = [a.step("sum", x, Operand.literal("None")) for x in (weighted, weights)]
    if not a.b.analysis.catches:
        return a.step("div", *sums)
    # It raises where the weights add up to 0, as Python's floats do.
    return a.b.through("as_double", a.step("div", *(a.b.through("scalar", x) for x in sums)))


def _builtin_total(operation: str, operator: str) -> Handler:
    def handler(a: Arguments) -> Operand:
        total = a.step(operation, a.b.through("items", a["a"]), Operand.literal("0"))
        if "start" not in a.values:
            return total
        if a["start"].fact.boolean and operation == "sum":  # Then NumPy's conditions give `or`.
            return a.b.refuse(a.node, "this sum starts from a condition", "Start it from 0.")
        return operate(a.b, a.node, operator, a["start"], total, a.share)

    return handler


def _converted(function: str, copies: bool) -> Handler:
    """np.array and the like, which here must keep values that depend on variables."""

    def handler(a: Arguments) -> Operand:
        data = next(iter(a.values.values()))
        fact = Fact(a.b.level(data), frozenset() if copies else data.fact.sites)
        boolean = data.fact.boolean and function != "scalar"
        container = ARRAY * (function != "scalar" and bool(copies or data.fact.container))
        fact = replace(
            fact, sites=fact.sites | a.b.site(a.node), boolean=boolean, container=container
        )
        if a.dotted == "numpy.asanyarray":
            data = a.b.through("operand", data)
        if function == "scalar" and a.b.analysis.takes_objects:
            data = special(a.b, a.node, "float", data)
        if function == "asarray" and a.dtype():
            return a.cast(replace(data, fact=fact))
        result = a.cast(a.b.through(function, data, fact))
        return a.b.through("as_double", result) if a.dotted in FLOAT_TYPES[1:] else result

    return handler


def _integer(a: Arguments) -> Operand:
    if a["x"].fact.boolean:
        return a.b.through("as_int", a["x"], replace(a["x"].fact, boolean=False))
    if a.b.level(a["x"]) == ACTIVE:
        return a.b.through("as_int", a.step("trunc", a["x"]))
    return Operand(making.call(a.b.verbatim(a.node.children[0]), a.constant("x").node))


def _full(a: Arguments) -> Operand:
    mc, value = a.b.mc, a["fill_value"]
    fact = Fact(max(a.b.level(value), MIXED), a.b.site(a.node), container=ARRAY)
    if "a" not in a.values:
        return a.cast(Operand(mc("full", a.constant("shape").node, value.node), fact))
    if not a.dtype():
        return Operand(mc("full_like", a["a"].node, value.node), fact)
    shape = making.attribute(mc("asarray", a["a"].node), "shape")
    return a.cast(Operand(mc("full", shape, value.node), fact))


def _xlogy(a: Arguments) -> Operand:
    if a["x"].node.key == a["y"].node.key:
        return a.step("xlogx", a["x"])
    return a.step("mul", a["x"], a.step("log", a["y"]))


def _with_constants(names: str, operation: str, parameters: str) -> None:
    first, *rest = parameters.split()

    def handler(a: Arguments) -> Operand:
        return a.step(operation, a[first], *map(a.constant, rest))

    _declare(names, parameters, handler, True)


def _arrhenius(a: Arguments) -> Operand:
    if not a.b.level(a["k"]):
        return a.step("arrhenius", a["t"], a["k"])
    ratio = a.step("div", a["k"], a["t"])
    return a.step("exp", a.step("neg", ratio))


def _sorted(a: Arguments) -> Operand:
    result = a.step("sort_of", a.b.through("items", a["a"]))
    return a.b.through("listed", result, replace(result.fact, container=LIST))


def _trapezoid(a: Arguments) -> Operand:
    widths = a.values.get("dx", Operand.literal("1.0"))
    if a.is_given("x"):
        widths = a.step("diff", a["x"], Operand.literal("1"), Operand.literal("-1"))
    return a.step("trapezoid", a["y"], widths)


def _peak_to_peak(a: Arguments) -> Operand:
    data, axis = a.b.named(a["a"]), a.constant("axis")
    return a.step("sub", a.step("amax", data, axis), a.step("amin", data, axis))


def _softmax(a: Arguments) -> Operand:
    data, axis = a.b.named(a["x"]), a.constant("axis")
    total = a.step("logsumexp", data, axis)
    kept = replace(total, node=a.b.mc("keep_axis", total.node, data.node, axis.node))
    return a.step("exp", a.step("sub", data, kept))


_logical("np.logical_and", "both")
_logical("np.logical_or", "either")
_quantifier("np.all builtins.all", "amin", "1.0")
_quantifier("np.any builtins.any", "amax", "0.0")
_with_constants("np.heaviside", "heaviside", "x h0")
_with_constants("subtangent.within", "within", "x low high")
_declare("subtangent.arrhenius math.arrhenius", "t k", _arrhenius, True)
_declare("math.log", "x base?", _log, True)
_declare("np.round np.around", "a decimals?", _round, True)
_declare("builtins.round", "a ndigits?", _round)
_declare("np.clip", "a a_min? a_max? out? min? max?", _clip, True)
_declare("np.linalg.norm scipy.linalg.norm", "x ord? axis? keepdims?", _norm)
_declare("np.average", "a axis? weights?", _average)
_declare("builtins.sum math.fsum", "a start?", _builtin_total("sum", "+"))
_declare("math.prod", "a start?", _builtin_total("prod", "*"))
_declare("np.array np.copy", "object dtype?", _converted("array", True))
_declare("np.astype", "object dtype", _converted("array", True))
_declare("np.asarray np.asanyarray np.asfarray", "a dtype?", _converted("asarray", False))
_declare(" ".join(FLOAT_TYPES), "x", _converted("scalar", True), True)
_declare("builtins.int", "x", _integer)
_declare("builtins.bool", "x", lambda a: a.step("truth", a["x"], boolean=True))
_declare("np.full", "shape fill_value dtype?", _full)
_declare("np.full_like", "a fill_value dtype?", _full)
_declare("scipy.special.xlogy", "x y", _xlogy, True)
_declare("scipy.special.softmax", "x axis?", _softmax)
_declare("np.trace", "a", lambda a: a.step("trace", a["a"]))
_declare("np.sort", "a", lambda a: a.step("sort", a["a"]))
_declare("builtins.sorted", "a", _sorted)
_declare("np.trapezoid np.trapz scipy.integrate.trapezoid", "y x? dx?", _trapezoid)
_declare("np.ptp", "a axis?", _peak_to_peak)
_binary("np.cross", "cross", "a b")
_declare(
    "np.logical_not",
    "x",
    lambda a: a.step("logical_not", _truth(a, "x"), boolean=True),
    True,
)
_declare(
    "np.inner",
    "a b",
    lambda a: a.step(
        "dot", a["a"], replace(a["b"], node=making.attribute(_as_array(a, a["b"]).node, "T"))
    ),
)
_declare(
    "np.diff",
    "a n? axis?",
    lambda a: a.step("diff", a["a"], a.constant("n", "1"), a.constant("axis", "-1")),
)
_declare("np.linalg.solve scipy.linalg.solve", "a b", lambda a: a.step("solve", a["a"], a["b"]))
_declare("np.linalg.inv scipy.linalg.inv", "a", lambda a: a.step("inverse", a["a"]))
_declare(
    "math.dist",
    "p q",
    lambda a: a.step("norm", a.step("sub", _as_array(a, a["p"]), a["q"]), Operand.literal("None")),
)


def is_elementwise(b: Builder, node: Node, keys: set[str]) -> bool:
    """Whether the expressions with these keys reach the result only element by element."""
    if node.key in keys or not any(part.key in keys for part in node.walk()):
        return True
    if node.kind == "call":
        callee = b.reference(node.children[0])
        if not isinstance(callee, Library) or callee.dotted not in ELEMENTWISE | {"numpy.where"}:
            return False
    elif node.kind not in ("chain", "unary", "compare") or "@" in node.operators:
        return False
    return all(is_elementwise(b, child, keys) for child in node.children)


def refuse_function(b: Builder, node: Node, name: str) -> Operand:
    advice = _ADVICE.get(
        name.rpartition(".")[2],
        "Write it with supported functions, or register it with subtangent.elemental.",
    )
    shown = name.removeprefix("builtins.")
    reason = f"`{shown}` has no rule for a value that depends on a variable"
    return b.refuse(node, reason, advice + b.data_hint(node))
