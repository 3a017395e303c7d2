"""Noticing that a value which users' functions read has changed, so that JAX compiles again.

JAX finds compiled code by the static part of its arguments. A `Stamp` in that part stands for the
functions and for all that they can reach, so one mechanism serves every cache.
"""

import contextlib
import hashlib
import itertools
import weakref
from collections.abc import Iterator, Sequence
from typing import Any

import jax

from jaxepi._declaration.reach import Node, Reach, Unwatched

_MOST_WRITTEN = 256
_numbers = itertools.count()
_watches: "weakref.WeakValueDictionary[tuple[int, ...], Watch]" = weakref.WeakValueDictionary()
_helpers: "weakref.WeakKeyDictionary[Any, bytes]" = weakref.WeakKeyDictionary()
# By id, the states that an object went through while only users' functions wrote to it.
_written: dict[int, tuple[Any, list[Node]]] = {}


class Stamp(Unwatched):
    """Equal for functions that have the same code, while they reach equal values."""

    def __init__(self, watch: "Watch", digest: bytes) -> None:
        self.watch, self.digest = watch, digest
        self._number, self._twin = next(_numbers), -1

    def __hash__(self) -> int:
        return hash(self.digest)

    def __eq__(self, other: object) -> bool:
        if not isinstance(other, Stamp) or self.digest != other.digest:
            return False
        old, new = (self, other) if self._number < other._number else (other, self)
        if self.watch is other.watch or new._twin == old._number:
            return True
        # A cache may go on to trace the functions that it holds, in place of the others.
        if alike := all(each.watch.still_gives(each.digest) for each in (old, new)):
            new._twin = old._number
        return alike

    def __reduce__(self) -> Any:
        return type(None), ()  # It means nothing in another process.


class Watch(Unwatched):
    """Some functions, and what they reached when they were last looked at."""

    def __init__(self, functions: Sequence[Any]) -> None:
        self.functions = functions
        self._last: tuple[Reach, bytes] | None = None
        self._opaque: dict[int, Any] = {}  # A digest holds their ids, which must not be reused.

    @staticmethod
    def of(functions: Sequence[Any]) -> "Watch":
        """The one watch on these functions."""
        key = tuple(map(id, functions))
        return _watches.get(key) or _watches.setdefault(key, Watch(functions))

    def stamp(self) -> Stamp:
        """Look again."""
        return Stamp(self, self._look()[1])

    def still_gives(self, digest: bytes) -> bool:
        """Whether the functions reach the values of this digest. Nothing is changed by asking."""
        last = self._last
        return (
            last is not None and last[1] == digest and last[0].nodes == Reach(self.functions).nodes
        )

    def _look(self) -> tuple[Reach, bytes]:
        now, last = Reach(self.functions), self._last
        if last is not None and _unchanged(last[0].nodes, now.nodes):
            digest = last[1]
        else:
            digest = _digest(now)
            if not now.self_contained:  # Written again, it may be meant to read its file again.
                digest += repr([*map(id, self.functions)]).encode()
            self._opaque |= now.opaque
            _forget_traces(now.helpers)
        self._last = found = now, digest
        return found

    @contextlib.contextmanager
    def calling(self) -> Iterator[None]:
        """Note what the functions write themselves, such as a count of calls, as no change."""
        before = self._look()[0]
        try:
            yield
        finally:
            after = Reach(self.functions)
            for place, old in before.nodes.items():
                if place and (new := after.nodes.get(place, old)) != old:
                    _, states = _written.pop(place, (None, []))
                    states = states if states and states[-1] == old else _resumed(states, old)
                    _written[place] = after.objects[place], [*states, new]
            for place in list(_written)[:-_MOST_WRITTEN]:
                _written.pop(place, None)


def _resumed(states: list[Node], old: Node) -> list[Node]:
    return [*states, old] if len(states) > 2 and old in states else [old]


def _unchanged(old: dict[int, Node], new: dict[int, Node]) -> bool:
    # Any change shows in an object that both walks met, since they begin at the same functions.
    return old == new or all(
        _own_writing(place, was, new[place])
        for place, was in old.items()
        if new.get(place, was) != was
    )


def _own_writing(place: int, was: Node, now: Node) -> bool:
    _, states = _written.get(place, (None, []))
    # A counter moves at every call, and may be reset. A value loaded once must be loaded again.
    return was in states and now in (states if len(states) > 2 else states[-1:])


def _digest(reach: Reach) -> bytes:
    return hashlib.sha256(repr(reach.canonical()).encode(errors="replace")).digest()


def _forget_traces(helpers: list[Any]) -> None:
    """JAX keeps the trace of a helper under `jit` or in a loop, whatever the helper has read."""
    stale = False
    for helper in helpers:
        digest = _digest(Reach([helper]))
        stale |= _helpers.get(helper, digest) != digest
        _helpers[helper] = digest
    if stale:
        jax.clear_caches()


@jax.tree_util.register_pytree_node_class
class Watched(Unwatched):
    """Functions as a pytree with no leaves, whose structure changes with what they read.

    With a `stamp`, the structure is fixed instead, as it must be for the length of one run.
    """

    def __init__(self, functions: Sequence[Any]) -> None:
        self.watch = Watch.of(functions)
        self.stamp: Stamp | None = None

    def tree_flatten(self) -> tuple[tuple[()], Any]:
        return (), (self.stamp or self.watch.stamp(), self.stamp is not None)

    @classmethod
    def tree_unflatten(cls, static: Any, children: Any) -> "Watched":
        stamp, fixed = static
        new = object.__new__(cls)
        new.watch, new.stamp = stamp.watch, stamp if fixed else None
        return new

    def __reduce__(self) -> Any:
        return Watched, (self.watch.functions,)
