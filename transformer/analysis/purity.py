"""What library functions and methods may change. One that is not listed may change anything."""

from __future__ import annotations

import re
import sys

import numpy as np

from ..syntax import Node


def _words(text: str) -> frozenset[str]:
    return frozenset(text.split())


#: State that no name holds: the global random generators, and the files on disk.
RANDOM, FILES = "<random>", "<files>"

#: Methods that change the list, dict, set or array they are called on, and nothing else.
MUTATING_METHODS = _words(
    "add append appendleft clear discard extend fill insert partition pop popitem popleft put "
    "remove resize reverse setdefault sort update"
)
#: Methods of those types that change nothing and return something new.
FRESH_METHODS = _words(
    "all any argmax argmin argsort astype clip copy count cumprod cumsum dot endswith flatten "
    "format index item join lower max mean min nonzero prod repeat round split startswith std "
    "strip sum tolist trace upper var"
)
#: Methods of those types that change nothing, but whose result may share memory with the object.
VIEW_METHODS = _words(
    "diagonal get items keys ravel reshape squeeze swapaxes take transpose values"
)

#: Methods of tables and fitted models that leave them as they are; and those that write files.
READING_METHODS = _words(
    "boxplot corr describe head hist info plot predict predict_proba score tail to_latex "
    "to_markdown to_numpy to_string"
)
WRITING_METHODS = _words("extractall to_csv to_excel to_json to_parquet to_pickle tofile")
#: For each operator, the stem of the methods that a user's class may give it.
OPERATORS = dict(
    zip(
        "+ - * / // % ** @ << >> & | ^ < <= > >= == != in ~".split(),
        "add sub mul truediv floordiv mod pow matmul lshift rshift and or xor lt le gt ge eq ne "
        "contains invert".split(),
    )
)

#: Packages whose functions change their arguments only where the tables below say so.
_TRUSTED = _words(
    "bisect builtins cmath copy fractions functools itertools math numpy operator _operator scipy "
    "statistics subtangent typing"
)
#: Packages that only show things.
REPORTING = _words("logging matplotlib pprint pylab seaborn warnings")
_CHANGE_THE_FIRST = _words(
    "at copyto delattr delitem fill_diagonal iadd iand iconcat ifloordiv ilshift imatmul imod imul "
    "insort insort_left insort_right ior ipow irshift isub itruediv ixor next place put "
    "put_along_axis putmask setattr setitem shuffle"
)
_IN_PLACE_OPTIONS = ("out", "output", "copy", "overwrite", "inplace")
_PURE_BUILTINS = _words(
    "abs all any ascii bin bool bytes callable chr complex dict divmod enumerate filter float "
    "format frozenset getattr hasattr hash hex id int isinstance issubclass iter len list map max "
    "min object oct ord pow print range repr reversed round set slice sorted str sum super tuple "
    "type zip"
)
#: Built-in functions that only look at a number or at a type, and so use up no iterator.
_LOOKING = _words(
    "abs bool callable complex divmod float hasattr int isinstance len pow range round slice type"
)
_SOLVING = _words("argmin maximize minimize root verify")
_CALLING = _words(
    "accumulate apply_along_axis apply_over_axes call dropwhile filter filterfalse fromfunction "
    "groupby iter map piecewise reduce starmap takewhile"
)
#: NumPy's functions whose result may be an argument, or a view of one.
_VIEWING = _words(
    "array_split as_strided asanyarray asarray asarray_chkfinite ascontiguousarray asfortranarray "
    "asmatrix atleast_1d atleast_2d atleast_3d broadcast_arrays broadcast_to diag diagonal double "
    "dsplit einsum expand_dims flip fliplr flipud float64 frombuffer hsplit imag masked_array "
    "matrix_transpose moveaxis nditer ndenumerate permute_dims ravel real real_if_close require "
    "reshape rollaxis rot90 sliding_window_view split squeeze swapaxes transpose trim_zeros "
    "unstack vsplit"
)
_FILE_PACKAGES = _words(
    "csv gzip io json os pathlib pickle shutil sqlite3 subprocess tarfile tempfile zipfile"
)
#: SciPy's functions that draw from NumPy's global generator.
_STOCHASTIC = _words(
    "basinhopping differential_evolution dual_annealing kmeans kmeans2 quadratic_assignment rand "
    "random_array rvs svds"
)


def package_of(dotted: str) -> str:
    return dotted.partition(".")[0]


def _last(dotted: str) -> str:
    return dotted.rpartition(".")[2]


def is_trusted(dotted: str) -> bool:
    """Whether it changes at most the arguments that `changed_arguments` gives."""
    parts = dotted.split(".")
    if parts[0] == "builtins":
        known = parts[-1] in _PURE_BUILTINS | _CHANGE_THE_FIRST | {"open"}
        return len(parts) > 2 or known or parts[-1].endswith(("Error", "Warning"))
    return parts[0] in _TRUSTED | REPORTING | {"random"}


def state_read(dotted: str) -> set[str]:
    """The hidden state on which a library's function or object may depend."""
    package, parts = package_of(dotted), dotted.split(".")
    if package in REPORTING:
        return set()
    if not is_trusted(dotted) and package != "builtins":
        if package in sys.stdlib_module_names:
            own = [f"<{package}>"] * (package in ("decimal", "locale", "os", "sys", "time"))
            own += {"argparse": ["<sys>"], "time": ["<os>"]}.get(package, [])
            return {*own, *[FILES, "<os>"] * (package in _FILE_PACKAGES)}
        names_a_file = re.search("read|load|fetch|File|Store|Writer", dotted)
        files = [FILES] * (package not in ("pandas", "sklearn") or bool(names_a_file))
        return {f"<{package}>", RANDOM, *files, "<os>", "<sys>"}
    state = {f"<{package}>"}
    draws = "random" in parts and parts[-1] != "default_rng"
    if draws or "stats" in parts or parts[-1] in _STOCHASTIC:
        state.add(RANDOM)
    if (
        parts[-1].startswith(("load", "save", "open", "genfrom", "fromfile", "memmap"))
        or "io" in parts
    ):
        state |= {FILES, "<os>"}
    return state


def reads_at_once(dotted: str) -> bool:
    """Whether it has read its file by the time that it returns."""
    return _last(dotted) in ("loadtxt", "genfromtxt", "fromfile") or _last(dotted).startswith(
        "read_"
    )


def state_changed(dotted: str) -> set[str]:
    """The hidden state that a call of a library function may change."""
    state, last = state_read(dotted), _last(dotted)
    if not is_trusted(dotted):
        own = state & {f"<{package_of(dotted)}>"}
        return own if last.startswith("read_") else state - {"<os>", "<sys>"} | own
    draws = "random" in dotted or last in _STOCHASTIC
    writes = last.startswith(("save", "open", "memmap", "write"))
    return state & {*[RANDOM] * draws, *[FILES] * writes}


def _in_place_options(call: Node) -> list[Node]:
    return [
        keyword
        for keyword in call.of_kind("keyword")
        if keyword.label.startswith(_IN_PLACE_OPTIONS)
        and keyword.children[0].text not in ("None", "True" if keyword.label == "copy" else "False")
    ]


def changed_arguments(dotted: str, call: Node) -> list[Node]:
    """The arguments of a trusted function, or of an array's method, that it may change."""
    arguments, last = list(call.children[1:]), _last(dotted)
    options = _in_place_options(call)
    if any(part.kind == "starred" and part.label == "**" for part in arguments):
        return arguments if package_of(dotted) in ("numpy", "scipy") else []
    if any(keyword.label not in ("out", "output") for keyword in options):
        return arguments
    positional = [part for part in arguments if part.kind != "keyword"]
    is_method = dotted.count(".") > 1 and last in MUTATING_METHODS  # as in list.append(a, b)
    if last in _CHANGE_THE_FIRST or (is_method and package_of(dotted) in ("builtins", "numpy")):
        return options + arguments[:1]
    inputs = getattr(vars(np).get(last), "nin", _OUT_POSITIONS.get(last))
    if inputs and package_of(dotted) == "numpy":  # `out` may be given by position
        return options + positional[inputs - (dotted == f"numpy.ndarray.{last}") :]
    return options


_OUT_POSITIONS = {
    "around": 2, "clip": 3, "concatenate": 2, "cumprod": 3, "cumsum": 3, "dot": 2, "max": 2,
    "mean": 3, "min": 2, "outer": 2, "prod": 3, "round": 2, "sum": 3, "take": 3,
}  # fmt: skip


def called_arguments(dotted: str, call: Node) -> list[Node]:
    """The arguments that a trusted function may call."""
    arguments, parts = list(call.children[1:]), dotted.split(".")
    solves = parts[0] == "scipy" and not {"special", "linalg", "constants", "sparse"} & set(parts)
    if solves or (parts[0] == "subtangent" and parts[-1] in _SOLVING):
        return arguments
    keys = [part for part in call.of_kind("keyword") if part.label in ("key", "func")]
    if parts[-1] not in _CALLING or (parts[-1] == "iter" and len(arguments) < 2):
        return keys
    position = {"accumulate": 1, "groupby": 1, "piecewise": 2}.get(parts[-1], 0)
    return keys + arguments[position : position + 1]


def is_pure(dotted: str, call: Node) -> bool:
    """Whether this call changes nothing itself, and gives equal results for equal arguments."""
    if not is_trusted(dotted) or package_of(dotted) in REPORTING:
        return False
    return not (state_changed(dotted) or changed_arguments(dotted, call))


def may_iterate(dotted: str) -> bool:
    """Whether a trusted function would use up an iterator that it is given."""
    if package_of(dotted) == "builtins":
        return _last(dotted) not in _LOOKING
    gathers = _last(dotted) in ("fsum", "prod", "sum", "fromiter", "dist")
    return gathers or package_of(dotted) in ("functools", "itertools", "statistics")


def is_lazy(dotted: str) -> bool:
    """Whether a trusted function returns an iterator."""
    names = ("enumerate", "filter", "iter", "map", "reversed", "zip", "ndenumerate", "ndindex")
    return package_of(dotted) == "itertools" or _last(dotted) in (*names, "nditer")


def may_share(dotted: str, call: Node) -> bool:
    """Whether the result of a trusted function may be an argument, or hold a part of one."""
    if package_of(dotted) == "numpy":
        return _last(dotted) in _VIEWING or bool(changed_arguments(dotted, call))
    if package_of(dotted) == "builtins":
        return _last(dotted) not in _LOOKING | {"all", "any", "format", "print", "repr", "str"}
    return package_of(dotted) not in ("cmath", "math") and ".special." not in dotted


def makes_an_array(dotted: str, call: Node) -> bool:
    """Whether the result is a new number or array of numbers, which holds no other object."""
    holds_objects = any("object" in keyword.text for keyword in call.of_kind("keyword"))
    is_function = package_of(dotted) in ("numpy", "math") and _last(dotted).islower()
    is_maker = _last(dotted) in ("default_rng", "vectorize", "frompyfunc", "poly1d", "matrix")
    return is_function and not (may_share(dotted, call) or holds_objects or is_maker)


def names_in_query(call: Node) -> list[str]:
    """The names that pandas looks up in its caller, for a call such as `query("a > @limit")`."""
    is_query = call.kind == "call" and call.children[0].label in ("query", "eval")
    texts = [part.text for part in call.children[1:2] if is_query and part.kind != "name"]
    return [name for text in texts for name in re.findall(r"@([^\W\d]\w*)", text)]
