"""Keep the effects of one arm from the other, and merge them when both have run.

A snapshot holds all that the arms can reach. What the call made itself is merged by selection.
What outlives the call cannot hold a value of this call. There a number that the arms leave
differently is undecided until the call ends, a cache may be filled, and all else is refused.
"""

from __future__ import annotations

import functools
import numbers
from collections.abc import Callable, Iterable, Iterator
from typing import Any, NamedTuple

import numpy as np

from ..errors import UnsupportedCode
from ..places import running_place
from ..tapes import ALWAYS, Tape
from .attempts import midway
from .branches import NoSelection, scalar_of, selected, watch, watch_repeated
from .holders import MISSING, Attributes, Elements, Entries, Holder, Items, is_same
from .mentions import mentions
from .reach import Reach
from .values import Undecided, Value, ValueArray, closure_of, same


class Snapshot(NamedTuple):
    reach: Reach
    #: for each holder that the first arm changed, what it left there
    first: dict[Holder, Any]


class Unsettled(UnsupportedCode):
    """An arm has changed what outlives the call. If it filled a cache, it will not do so twice."""

    def __init__(self, thing: Any) -> None:
        super().__init__(
            f"an arm of a branch on a variable changes {_described(thing)} that outlives the call",
            "Return what the arm finds, or keep it in an object that the function makes itself.",
            running_place(),
        )


def _described(thing: Any) -> str:
    return "a global" if callable(thing) else f"a {type(thing).__name__}"


def snapshot(
    roots: tuple[Any, ...], others: Callable[[], Any] | None = None, attributes: str = ""
) -> Snapshot:
    """Copy what the arms may change: all that `roots` reach, and the names that `others` reads.

    `attributes` are those that the arms name.
    """
    found = list(roots)
    if others is not None:  # It is never called, since a name may not be assigned yet.
        found += closure_of(others).values()
        found += [others.__globals__.get(name) for name in mentions(others.__code__).globals]
    named = attributes.split() if others is not None or attributes else ["__dict__"]
    return Snapshot(Reach(found, named, for_writing=True), {})


def undo(before: Snapshot) -> Snapshot:
    """Put everything back as it was, and keep what the first arm left."""
    first = {holder: holder.read() for holder in before.reach.holders if holder.changed()}
    for holder in first:
        if holder.writable:
            holder.write(holder.contents)
    return Snapshot(before.reach, first)


def unchanged(tape: Tape, completed: Any, state: Snapshot) -> None:
    """For the body of a `try` that may raise after a change. It may only have filled caches."""
    if tape.decided(completed) is True:
        return
    if completed is False and tape.path_finder:  # It has stopped just where the user's code does.
        for holder, left in state.first.items():
            if holder.writable:
                holder.write(left)
        return
    for holder, left in state.first.items():
        before = holder.contents
        if not isinstance(holder, Entries | Attributes) or holder.thing not in Reach(tape.outer):
            raise midway()
        changed = [key for key in before if not is_same(before[key], left.get(key, MISSING))]
        if any(before[key] is not None and before[key] is not MISSING for key in changed):
            raise midway()


def merge(tape: Tape, condition: Any, state: Snapshot) -> None:
    """Select, in place, between what the first arm left and what the second has."""
    copies = _merged(tape, condition, state)
    if copies:
        others = Reach(state.reach.roots, state.reach.attributes, for_writing=True).objects
        watch_repeated(tape, copies, [thing for thing, _ in others.values()])


def merge_shared(tape: Tape, condition: Any, state: Snapshot) -> None:
    """`merge`, where other names may see what the containers hold. See `select_shared`."""
    watch(tape, _merged(tape, condition, state))


def _merged(tape: Tape, condition: Any, state: Snapshot) -> list[tuple[Any, ...]]:
    condition = scalar_of(condition)
    copies: list[tuple[Any, ...]] = []
    outer = functools.cache(lambda: Reach(tape.outer, state.reach.attributes, for_writing=True))
    read = functools.cache(lambda: Reach(tape.outer, state.reach.attributes))
    results = []
    for holder in state.reach.holders:
        if holder not in state.first and not holder.changed():
            continue
        first, second = state.first.get(holder, holder.contents), holder.read()
        if type(condition) is not Value:  # Only one arm has run.
            results.append((holder, first if condition else second))
        elif holder.writable and holder.equal(first, second):
            continue
        elif isinstance(holder, Items) and holder.thing in outer() and holder.thing not in read():
            results.append((holder, holder.contents))  # a log, which the function never reads
        elif _is_globals(holder) or (
            holder.thing in outer() and not isinstance(holder.thing, ValueArray)
        ):
            results.append((holder, _of_outer(tape, holder, first, second)))
        else:
            results.append((holder, _of_own(tape, condition, holder, first, second, copies)))
    for holder, contents in results:
        if holder.writable:
            holder.write(contents)
    return copies


def _is_globals(holder: Holder) -> bool:
    return isinstance(holder, Attributes) and "__builtins__" in holder.table


def _of_own(
    tape: Tape, condition: Value, holder: Holder, first: Any, second: Any, copies: list[Any]
) -> Any:
    """The merged contents of something that this call has made."""
    select = functools.partial(selected, tape, condition, copies=copies)
    if isinstance(holder, Attributes):
        merged = {}
        for name in {**first, **second}:
            try:
                merged[name] = select(first.get(name, MISSING), second.get(name, MISSING))
            except NoSelection:  # It may be a note that nothing reads.
                merged[name] = Undecided()
        return merged
    if isinstance(holder, Entries) and list(first) == list(second):
        return {key: select(first[key], second[key]) for key in first}
    if isinstance(holder, Items) and holder.base is not set and len(first) == len(second):
        return list(map(select, first, second))
    if isinstance(holder, Entries | Items):
        raise NoSelection
    if not isinstance(holder, Elements):
        raise UnsupportedCode(
            f"an arm of a branch on a variable advances or changes {_described(holder.thing)}",
            "Do that before the branch, and let the arm use the result.",
        )
    if first.dtype != object:
        raise UnsupportedCode(
            "a branch on a variable changes an array of constants",
            "Give the function its own array of dtype float, with np.zeros(n) or constant.copy().",
        )
    items = np.empty(first.size, object)
    items[:] = [
        x if same(x, y) or is_same(x, y) else select(x, y) for x, y in zip(first.flat, second.flat)
    ]
    return items.reshape(first.shape)


def _of_outer(tape: Tape, holder: Holder, first: Any, second: Any) -> Any:
    """The merged contents of something that outlives the call."""
    before = holder.contents
    if not holder.writable:  # It may have filled a cache of its own.
        tape.unsettled = Unsettled(holder.thing)
        return None
    if isinstance(holder, Items) and holder.base is not set:
        if len(before) == len(first) == len(second):
            entries = (dict(enumerate(items)) for items in (before, first, second))
            return list(_outer_entries(tape, holder, *entries).values())
    elif isinstance(holder, Entries | Attributes):
        return _outer_entries(tape, holder, before, first, second)
    holder.write(before)
    raise UnsupportedCode(*_words(Unsettled(holder.thing)))


def _words(error: UnsupportedCode) -> tuple[str, str]:
    return error._reason, error._advice


def _is_tally(x: Any) -> bool:
    return type(x) in (Undecided, Value) or (type(x) is not bool and isinstance(x, numbers.Real))


def _outer_entries(tape: Tape, holder: Holder, *states: dict[Any, Any]) -> dict[Any, Any]:
    merged = {}
    for key in {**states[1], **states[2]}:
        before, first, second = (state.get(key, MISSING) for state in states)
        if is_same(first, second):
            merged[key] = second
        elif before is MISSING or before is None:  # a cache, or something loaded on first use
            merged[key] = second if first is before else first
            tape.unsettled = Unsettled(holder.thing)
        elif _is_tally(first) and _is_tally(second):
            merged[key] = Undecided()
            tape.undecided.append((holder, key, before))
        else:
            holder.write(holder.contents)
            raise UnsupportedCode(*_words(Unsettled(holder.thing)))
    return merged


def assign_global(tape: Tape, reader: Callable[[], Any], value: Any) -> None:
    """Assign the global that `reader` names. An arm may only fill it, as a cache or an import."""
    space, (name,) = reader.__globals__, reader.__code__.co_names
    before = space.get(name)
    is_sure = all(arm == ALWAYS for arm in tape.arms)
    if not (is_sure or before is None or is_same(before, value)):
        raise UnsupportedCode(*_words(Unsettled(reader)))
    getattr(space, "assign", space.__setitem__)(name, value)


def tidy(tape: Tape) -> None:
    """Give what is undecided the value that it had before its branch."""
    for holder, key, before in reversed(tape.undecided):
        if type(before) is not Undecided:
            contents = holder.read()
            keys = range(len(contents)) if isinstance(contents, list) else contents
            if key in keys and type(contents[key]) is Undecided:
                contents[key] = before
                holder.write(contents)


def read_by(names: Callable[[], Any], attributes: str) -> Reach:
    """What a generator reads, given a function that reads the same names. See `lazily`."""
    return Reach([names], attributes.split())


def lazily(items: Iterable[Any], before: Reach) -> Iterator[Any]:
    """Items that were worked out at once, where Python would wait until each is asked for.

    That is the same only while nothing changes that they read, be it through their own effects.
    """
    for item in items:
        if any(holder.changed() for holder in before.holders):
            raise UnsupportedCode(
                "what this generator reads is changed while it is in use",
                "Make it a list, with square brackets, or write its loop out.",
            )
        yield item
