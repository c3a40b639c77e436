"""Sources deeper than Python's recursion limit. Each defines f(x), for x in [0.5, 2]."""


def _function(*lines):
    return "import math\n\n\ndef f(x, k=100):\n" + "".join(f"    {line}\n" for line in lines)


def _arms(test, count):
    arms = [f"elif {test.format(k)}:\n        y = x * {k}" for k in range(1, count)]
    return _function(
        f"if {test.format(0)}:\n        y = x", *arms, "else:\n        y = -x", "return y"
    )


def _returns(test, count):
    returns = [f"if {test.format(k)}:\n        return x * {k}" for k in range(count)]
    return _function(*returns, "return -x")


def _blocks(count):
    headers = ["    " * k + ("for _ in range(1):" if k % 4 == 0 else "if k:") for k in range(count)]
    return _function(*headers, "    " * count + "x = x * x", "return x")


SOURCES = {
    "brackets": _function("return " + "math.sin(1 + 2 * " * 59 + "x" + ")" * 59),
    "blocks": _blocks(38),
    "factors": _function("return x" + " * 1.001 / x * x" * 330),
    "terms": _function("return x" + " + x * x" * 2000),
    "signs": _function("return " + "-" * 900 + "x"),
    "powers": _function("return x" + " ** 1" * 400),
    "methods": "import numpy as np\n"
    + _function("return (x * np.ones(1))" + ".copy()" * 300 + "[0]"),
    "constant conjunction": _function("return x if k" + " and k" * 200 + " else -x"),
    "conjunction": _function("return x if x > 0" + " and x < 3" * 40 + " else -x"),
    "conditionals": _function(
        "return " + "".join(f"x * {k} if k == {k} else " for k in range(60)) + "x"
    ),
    "constant conditionals": _function(
        "return x * (" + "".join(f"{k} if k == {k} else " for k in range(120)) + "1)"
    ),
    "constant arms": _arms("k == {}", 200),
    "arms": _arms("x < {} / 20", 60),
    "constant returns": _returns("k == {}", 200),
    "returns": _returns("x < {} / 20", 60),
    "helpers": "".join(f"def g{k + 1}(x):\n    return g{k}(x) + 1\n" for k in range(150))
    + "def g0(x):\n    return x * x\n"
    + _function("return g150(x)"),
    "aliases": "c0 = 2.0\n"
    + "".join(f"c{k + 1} = c{k}\n" for k in range(350))
    + _function("return c350 * x"),
    "data": "c0 = 2.0\n"
    + "".join(f"c{k + 1} = c{k} + 1\n" for k in range(900))
    + _function("return c900 * x"),
}
