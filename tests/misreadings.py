"""Python that is easy to misread. Each function takes three variables in [-1, 2].

A docstring gives words of the refusal that is expected. The others must come out right.
"""

import collections
import copy
import dataclasses
import functools
import heapq
import itertools
import logging
import math
import operator
from typing import NamedTuple

import numpy as np

import subtangent

W = np.array([1.0, -2.0, 3.0])
LISTED = [1.0, 2.0, 3.0]
BYTES, OTHER_BYTES = np.array([1, 0, 200], np.uint8), np.array([0, 2, 100], np.uint8)
LINKS = np.array([[0, 1, 1], [1, 0, 1], [1, 1, 0]], bool)
GAPS = np.array([1.0, np.nan, 0.5])
POLYNOMIAL = np.poly1d([1.0, 2.0, -1.0])
MATRIX = np.asmatrix(np.eye(3) + 1.0)
MASKED = np.ma.masked_values([1.0, -999.0, 2.0], -999.0)
STATE, SEEN, CACHE, CALLS = {"starts": 0}, set(), {}, [0]
HEAT, WARNINGS = 1.0, []
LOGGER = logging.getLogger("model")


@dataclasses.dataclass
class _State:
    cost: float = 0.0
    regime: str = "none"

    def charge(self, amount):
        self.cost += amount
        return self.cost

    @property
    def doubled(self):
        return 2 * self.cost if isinstance(self.cost, (int, float)) else 0.0


class _Clock:
    __slots__ = ("t", "__step")

    def __init__(self):
        self.t, self.__step = 1.0, 0.5

    def tick(self, scale=1.0):
        self.t = self.t + self.__step * scale
        return self.t

    @property
    def later(self):
        return self.tick()


class _Store:
    def __init__(self):
        self.left = 10.0

    def take(self, amount):
        self.left -= amount
        return amount

    def copy(self):
        self.left *= 2
        return self.left

    def info(self, amount):
        self.left += amount

    def __getitem__(self, scale):
        return self.left if np.isscalar(self.left) else -scale


class _Triangle(NamedTuple):
    a: float
    m: float
    b: float

    def mean(self):
        return (self.a + 4 * self.m + self.b) / 6

    def __sub__(self, other):
        return _Triangle(self.a - other.b, self.m - other.m, self.b - other.a)


def _bump(c, amount=1.0):
    c[0] += amount
    return c[0]


def _bump_through(c):
    return _bump(c)


def _call(function, *arguments):
    return function(*arguments)


def _fail(message):
    raise ValueError(message)


def _start():
    STATE["starts"] += 1


def _see(name):
    SEEN.add(name)


def _cached(n):
    if n not in CACHE:
        CACHE[n] = math.factorial(n)
    return CACHE[n]


def _counted(v):
    _bump(CALLS, 1)
    return 2 * v


def _counter():
    count = 0

    def advance():
        nonlocal count
        count += 1
        return count

    return advance


def _penalty(v):
    return v * v if v > 0 else np.inf


def _is_feasible(x):
    if x[0] + x[1] > 1:
        return False
    return True


def _loaded():
    try:
        return {"a": float("2")}
    except ValueError:
        return {}


def _looked_up(table, key):
    if key not in table:
        raise KeyError(key)
    return table[key]


def _steps():
    yield from (1.0, 2.0, 4.0)


@functools.wraps(np.log)
def _shifted_log(v):
    return np.log(v + 2.0)


# Effects in an arm that is not taken


def attribute_in_arm(x):
    s = _State()
    if x[0] > 0.5:
        s.cost, s.regime = 3 - 5 * x[0], "hot"
    else:
        s.cost = (x[0] + 0.5) ** 2
    return s.cost + s.doubled


def text_in_arm(x):
    s = _State()
    if x[0] > 0.5:
        s.regime = "hot"
    return x[1] if s.regime == "hot" else x[2]


def attribute_that_one_arm_makes(x):
    s = _State()
    if x[0] > 0.5:
        s.extra = 1.0
    return x[1] if hasattr(s, "extra") else x[2]


def method_in_arm(x):
    s, clock = _State(), _Clock()
    for v in x:
        if v > 0:
            s.charge(2.0)
            clock.tick(v)
    return s.cost * clock.t


def getter_in_arm(x):
    clock, y = _Clock(), 0.0
    if x[0] > 0:
        y = clock.later
    return y + clock.t


def helpers_in_arm(x):
    c, a = [0.0], np.zeros(1)
    if x[0] > 0:
        _bump_through(c)
    if x[1] > 0:
        _call(_bump_through, a)
    return c[0] + 2 * a[0]


def callback_in_arm(x, rule=_bump):
    c = {0: 0.0}
    if x[0] > 0:
        rule(c)
    return c[0] + x[1]


def closure_in_arm(x):
    c = [0.0]

    def add():
        c[0] += 1

    if x[0] > 0:
        add()
    return c[0]


def closure_cell_in_arm(x):
    """nonlocal"""
    advance = _counter()
    if x[0] > 0:
        advance()
    return advance() * x[1]


def containers_in_arm(x):
    w, queue, table = [3.0, 1.0, 2.0], collections.deque([1.0, 2.0]), collections.Counter(a=1)
    if x[0] > 0:
        w.sort()
        queue.rotate()
        table["a"] += 2
    return np.dot(w, x) + queue[0] * table["a"]


def library_in_arm(x):
    heap = [3.0, 1.0, 2.0]
    if x[0] > 0:
        heapq.heapify(heap)
    return heap[0] * x[1]


def out_in_arm(x):
    """numpy.add"""
    a = np.ones(3)
    if x[0] > 0:
        np.add(a, W, a)
    return a @ x


def set_in_arm(x):
    seen = set()
    if x[0] > 0:
        seen.add("hot")
    return len(seen) * x[1]


def iterator_in_arm(x):
    prices = iter(LISTED)
    y = next(prices) if x[0] > 0 else 0.0
    return y + next(prices)


def iterator_summed_in_arm(x):
    prices, y = zip(LISTED, LISTED), 0.0
    if x[0] > 0:
        for a, b in prices:
            y += a * b
    return y + len(list(prices))


def generator_in_arm(x):
    """generators"""
    steps = _steps()
    if x[0] > 0:
        next(steps)
    return next(steps) * x[1]


def draw_in_arm(x):
    random = np.random.default_rng(0)
    y = random.normal() if x[0] > 0 else 0.0
    return y + random.normal()


def global_draw_in_arm(x):
    """changes a"""
    np.random.seed(0)
    y = np.random.rand() if x[0] > 0 else 0.0
    return y + np.random.rand()


def iterator_left_early(x):
    """how much of an iterator"""
    items = iter(x)
    for v in items:
        if v > 0:
            break
    return sum(items)


def module_state_in_arm(x):
    """read after a branch"""
    STATE["starts"] = 0
    if x[0] > 0:
        _start()
    return STATE["starts"] + x[0]


def module_set_in_arm(x):
    """outlives the call"""
    SEEN.clear()
    if x[0] > 0:
        _see("hot")
    return len(SEEN) + x[0]


def cache_and_tally_in_arm(x):
    if x[0] > 0:
        return _cached(4) * _counted(x[1])
    return _counted(x[2])


def container_chosen_inside_another(x):
    hot, cold = [0.0], [0.0]
    route = {"to": cold}
    if x[0] > 0:
        route["to"] = hot
    route["to"][0] += x[1]
    return 2 * hot[0] + cold[0]


def container_chosen_among_its_neighbours(x):
    route = {"hot": np.zeros(1), "to": np.zeros(1)}
    if x[0] > 0:
        route["to"] = route["hot"]
    route["to"] += x[1]
    return route["hot"][0]


def new_array_inside_a_container(x):
    state = {"v": x * 1.0}
    if x[0] > 0:
        state["v"] = x * 2.0
    state["v"][0] += 1.0
    return np.sum(state["v"])


def recursive_closure(x):
    log = {"stopped": 0}

    def step(y, n):
        if y < 1 and n < 2:
            y = step(2 * y, n + 1)
        if n == 2:
            log["stopped"] = 1
        return y

    return step(x[0], 0) + log["stopped"]


def any_python_on_constants_in_arm(x):
    table = _loaded()
    return x[0] * _looked_up(table, "a") if x[1] > 0 else sum(_steps())


def raising_helper_in_arm(x):
    if x[0] > 5:
        _fail("too hot")
    if x[1] > 6:
        _fail(x[1])
    return x[0]


def checkpoint_in_arm(x):
    y = x[0] - 1
    if x[0] > 1:
        for _ in subtangent.checkpoint(range(4)):
            y = np.sqrt(y)
    return y


# The right side of `and` and `or`


def right_side_mutates(x):
    c = [0.0]
    if x[0] > 0 and _bump(c) > 0:
        return x[1] + c[0]
    done = x[1] > 1 or _bump(c, x[2]) > 0.5
    return c[0] + done


def right_side_assigns(x):
    y = 0.0
    if x[0] > 0 and (y := x[1] * 2) > 1:
        return y + 1
    if x[2] > 0 and (z := x[1] - 1) < 0:
        return z
    return y


def right_side_changes_what_was_compared(x):
    s = [x[0]]
    if s[0] > 0 and _bump(s, -1.0) < 5:
        return s[0]
    return 0.0


def constant_rules_an_arm_out(x, h=None):
    if x[0] < 1 and h is not None:
        return x[0] * (1 / h)
    return x[0] if x[1] > 0 or h is None else h.size


def chained_comparisons(x):
    c = [0.0]
    y = x[1] if 0 < x[0] < 1 / x[0] else 0.0
    return y + (0.3 < x[1] < _bump(c)) + c[0]


def quantifiers_stop_early(x):
    level = [1.0]
    empty = any(_bump(level, -v) < 0 for v in x)
    return level[0] + empty + all(v > 0 and np.log(v) < 0.5 for v in x)


# Order, laziness and sharing


def read_before_a_call(x):
    c, s = _Clock(), [1.0]
    a, b = c.t, c.tick() * x[0]
    return a + b + max(s[0], _bump(s) * x[1]) + operator.sub(s[0], _bump(s, x[2]))


def keywords_in_their_order(x):
    s = [x[0]]
    return _bump(amount=s[0], c=[_bump(s)]) + np.clip(a_max=s[0], a=_bump(s, -0.5), a_min=-9)


def sum_before_a_change(x):
    y = x.copy()
    return np.sum(y + y + _bump(y, x[1]))


def shared_across_a_change(x):
    s = [1.0]
    return np.exp(x[0] * s[0]) + _bump_through(s) + np.exp(x[0] * s[0])


def targets_in_their_turn(x):
    y, items = np.zeros(3), itertools.count()
    i, y[i] = 1, x[0]  # noqa: F821
    y[next(items)] += x[1]
    t = x[2]
    t += (t := 5.0) * x[0]
    return y @ W + t + next(items)


def effects_of_what_is_dropped(x):
    y, store = x.copy(), _Store()
    print(f"{_bump(y, 2.0):.3f}", y.round(2))
    LOGGER.debug("%s", _bump(y))
    other = store
    unused, _ = other.take(3.0), 0
    unused = store.copy()  # noqa: F841
    catalog = store
    catalog.info(0.5)
    return y[0] * store.left


def walrus_as_a_statement(x):
    y = 0.0
    (y := x[0] * 2)
    return y


def late_binding(x):
    lower = [lambda: x[i] - 1 for i in range(3)]  # noqa: B023
    upper = [x[i] + 1 for i in range(2)]
    return lower[0]() * upper[0]


def generator_reads_a_later_value(x):
    """generator reads is changed"""
    s = [1.0]
    terms = (s[0] * v for v in x)
    _bump_through(s)
    return sum(terms)


def generator_and_loop_take_turns(x):
    """generator reads is changed"""
    total = 1.0
    for term in (total * v for v in x):
        total += term
    return total


def constant_generator_reads_a_later_value(x):
    k = 1.0
    weights = (k * w for w in LISTED)
    k = 2.0
    return sum(weights) * x[0]


def map_is_not_used_up(x):
    """generator reads is changed"""
    c = [0.0]
    first = next(map(lambda v: _bump(c, v), x))
    return first + c[0]


def generators_that_nothing_disturbs(x):
    total = 0.0
    for k in range(2):
        pairs = zip((k * v for v in x), map(np.sin, x))
        total += sum(a * b for a, b in pairs) + next(v * v for v in x)
    return total


def store_through_a_view_of_constants(x):
    a = np.zeros((2, 2))
    np.real(a)[0, 1] = x[0]
    np.atleast_2d(a)[1] += x[1]
    return a[0, 1] + a[1, 0]


# Callees and types


def methods_with_numpy_names(x):
    store = _Store()
    return _Triangle(*x).mean() + store.take(x[0]) * store.left


def own_operator(x):
    return sum(_Triangle(*x) - _Triangle(0.0, 1.0, 2.0 * x[0]))


def wrapper_with_a_library_name(x):
    return _shifted_log(x[0])


def matrix_product_by_star(x):
    """np.asarray"""
    return np.sum(MATRIX * x.reshape(3, 1))


def masked_data(x):
    """filled"""
    return np.sum((x - MASKED) ** 2)


def subclasses_converted_by_hand(x):
    return np.sum(np.asarray(MATRIX) * x) + MASKED.filled(0.0) @ x + np.polyval(POLYNOMIAL, x[0])


def lists_are_joined(x):
    joined = sum([[x[0]], [x[1], 2.0]], [])
    return np.sum(np.square(joined * 2)) + np.sum(LISTED * x - x)


def tuples_are_ordered(x):
    """in order"""
    return max((x[0], x[1]), (x[1], x[2]))[1]


def tuples_in_a_list_are_ordered(x):
    """in order"""
    return min([(x[0], x[1]), (x[1], x[2])])[1]


def tuples_are_compared(x):
    """in order"""
    return 1.0 if (x[0], x[1]) < (0.5, x[2]) else 0.0


def keys_of_a_dict_are_summed(x):
    return sum({1: x[0], 2: x[1]}) * x[2]


def spectral_norm(x):
    """Frobenius"""
    return np.linalg.norm(np.diag(x), 2, axis=(0, 1))


# Dtypes and masks


def conditions_keep_their_dtype(x):
    on = x > 0
    either = [on, x > 1]
    both = np.sum(either[0] + either[1]) + np.dot(on, on) + np.sum(np.add(on, LINKS[0]))
    return np.sum(LINKS @ on) + np.sum(np.diff(on)) + np.sum(on.astype(int) + on) + both


def conditions_that_turn_out_constant(x):
    u, total = np.array([0.0, 1.0, 0.0]), 0.0
    for _ in range(2):
        total += np.sum(np.diff(u > 0.21)) * x[0]
        u = x
    return total


def walrus_in_a_constant_comparison(x):
    b, low = 0.5, [0.0]
    if 0.03 < low[0] < (b := 0.75):
        return x[1]
    return b * x[0] + (0.1 < 0.2 < (b := 0.9)) * b * x[2]


def one_name_assigned_twice_in_a_call(x):
    pair = [(b := 0.5 * x[1]), (b := x[0] + x[2]), (b := 2.0)]
    return np.subtract((c := x[0] * b), (c := x[1])) + pair[0] * pair[1] + c


def conditions_in_a_float_array_are_floats(x):
    on = np.zeros(3)
    on[0], on[1:] = x[0] > 0, x[1:] > 0
    return on[0] + on[1] + np.sum(np.diff(on)) + np.sum(on + on)


def store_into_whole_numbers(x):
    """would be cut"""
    signs = np.where(x > 0, 1, -1)
    signs[0] = 0.5 * x[1]
    return np.sum(signs)


def constant_into_conditions(x):
    on = x > 0
    on[0] = 0.25
    return np.sum(on)


def like_whole_numbers(x):
    """would be cut"""
    return np.sum(np.full_like(BYTES, x[0]))


def dtype_of_another(x):
    """64-bit floats"""
    return np.sum(np.array(x, dtype=BYTES.dtype))


def small_integers(x):
    return np.sum(BYTES * x - OTHER_BYTES * x) + np.sum((x > 0) * BYTES)


def small_integers_wrap(x):
    """wrap"""
    return np.sum((x > 0) * BYTES - (x > 1) * OTHER_BYTES)


def inverted_python_bool(x):
    """Python's bool"""
    return 1.0 * ~(float(x[0]) > 0)


def bits_of_a_condition(x):
    """conditions only"""
    return np.sum((x > 0) | 2)


def row_mask(x):
    table = np.outer(x, W)
    table[table[:, 0] > 0] = 0.0
    table[x > 1] += 2 * table[x > 1] + 1
    return np.sum(table * np.arange(3))


def missing_data(x):
    misses = x - GAPS
    kept = misses[~np.isnan(misses)]
    return np.sum(kept) + np.sum(x > GAPS) + np.sum(np.fmax(x, GAPS)) + max(x[0], GAPS[1])


# Questions about a value


def types_inside_lazy_expressions(x):
    if isinstance(x[0], float) or isinstance(x[0], int):
        return x[0] / (1 if np.isscalar(x[1]) and type(x) is np.ndarray else 4)
    return 0.0


def types_of_conditions_and_counts(x):
    count, v = int(x[0]), float(x[1])
    kinds = isinstance(x[0] > 0, float), isinstance(count, float), type(v) is float
    return x[2] * (kinds[0] + 2 * kinds[1] + 4 * kinds[2] + 8 * ((x > 0).dtype == bool))


def type_that_an_arm_decides(x):
    y = 0 if x[0] > 0 else x[1]
    return 1.0 if isinstance(y, int) else 2.0


def code_that_runs_as_written_asks(x):
    store = _Store()
    store.left = x[0]
    return store[1]


def identity_of_a_flag(x):
    if _is_feasible(x) is False:
        return 100.0
    return x[2] + ((x[0] > 0) is True)


def identity_of_a_choice(x):
    u, v = np.ones(2), np.zeros(2)
    chosen = u if x[0] > 0 else v
    return 1.0 if chosen is u else 0.0


def infinity_from_an_arm(x):
    c, d = _penalty(x[0]), _penalty(x[1])
    if np.isnan(x[0]) or np.isinf(x[0]):
        return 1e6
    return (c if np.isfinite(c) else 50.0) + (7.0 if d == np.inf else 1.0) + (d < math.inf)


def nan_from_an_arm(x):
    c = x[0] if x[0] > 0 else np.nan
    return 1.0 if np.isnan(2 * c) else 0.0


def copies_of_objects(x):
    first = _State(x[0])
    second = copy.copy(first)
    second.charge(x[1])
    return first.doubled * second.doubled


def chain_that_assigns(x):
    b = x[0]
    return x[2] * (0.0 < b < (b := x[1])) + b


def _select_fluid(heat):
    global HEAT
    HEAT = heat
    return heat


def helper_assigns_a_global(x):
    _select_fluid(4.0)
    return HEAT * x[0] + HEAT * (_select_fluid(2.0) * x[1]) + HEAT * x[2]


def arm_assigns_a_global(x):
    """read after a branch"""
    _select_fluid(1.0)
    if x[0] > 0:
        _select_fluid(2.0)
    return HEAT * x[1]


def _warn(text):
    WARNINGS.append(text)


def log_in_arm(x):
    if x[0] > 1:
        _warn("hot")
    return x[1]


def names_from_text(x):
    """finds names as the code runs"""
    return x[0] * ("x" in locals())


def generator_used_twice(x):
    squares = (v * v for v in x)
    return sum(squares) + sum(squares)


def generator_left_half_used(x):
    """how much of an iterator"""
    signs = (v > 0 for v in x)
    return any(signs) + 2.0 * sum(signs)


def endless_generator(x):
    """has no end"""
    return sum(itertools.islice((x[0] ** k for k in itertools.count()), 3))


def search_that_nothing_reads(x):
    items = iter(LISTED)
    _ = 2.0 in items
    table = collections.defaultdict(float)
    _ = table["key"] + 1
    return next(items) * x[0] + len(table)


@functools.cache
def _settings():
    return [1.0]


def cached_result_is_one_object(x):
    _settings()[0] = 3.0
    return _settings()[0] * x[0]


def order_in_memory(x):
    columns = np.outer(x, W).T + 1.0
    columns.ravel()[0] = 5.0  # a copy
    product = np.outer(x, W) @ np.eye(3)
    product.ravel()[1] = 7.0  # a view
    return np.sum(columns * product) + columns.ravel("K")[1]


def where_gives_an_array(x):
    chosen = np.where(x[0] > 0, x[1], x[2])
    return chosen * (2.0 if isinstance(chosen, np.ndarray) else 3.0) + np.isscalar(chosen * 1)


def where_changed_through_an_alias(x):
    """changed through another name"""
    chosen = alias = np.where(x[0] > 0, x[1], x[2])
    alias += 1.0
    return chosen


@dataclasses.dataclass
class _Stream:
    t: float
    h: float = dataclasses.field(init=False)

    def __post_init__(self):
        self.h = 2.0 * self.t


class _HotStream(_Stream):
    def __init__(self, t):
        super().__init__(t * t)


def records_and_their_helpers(x):
    stream = dataclasses.replace(_Stream(1.0), t=x[0])
    window = collections.deque(x, maxlen=2)
    return stream.h * _HotStream(x[1]).h + np.mean(window) * operator.itemgetter(2)(x)


def product_with_a_transpose(x):
    tall = np.outer(x, x[:2])
    return (tall.T @ tall).ravel()[1] + (tall.T @ np.ones((3, 4)))[1, 2]
