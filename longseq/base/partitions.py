"""Data in parts, and passes over them. The same passes serve data in memory and data beyond it.

A *pass* maps a function over the parts, and gets back small sums. In memory the parts are views of the data, and
threads run the pass. Otherwise they are in scratch files, and workers run it. The function must then pickle, and
should hold nothing large.
"""

from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import dataclass, replace
from functools import partial, reduce
from itertools import accumulate, chain, pairwise
from typing import Any, Generic, NamedTuple, Protocol, TypeVar

import numpy as np

from longseq.base.parallel import Map, serial
from longseq.base.scratch import Scratch, StoredValues

Part = TypeVar("Part")
Value = TypeVar("Value")
Other = TypeVar("Other")
Arrays = tuple[Any, ...]


class Bundle(Protocol):
    """The parts that one task goes through: a list, or those of one scratch file."""

    def __len__(self) -> int: ...

    def __iter__(self) -> Iterator[Any]: ...


@dataclass(frozen=True)
class Site:
    """Where parts are kept, and what runs the passes."""

    run: Map = serial
    scratch: Scratch | None = None  # Without one, the parts are in memory.
    # A large sum is made in so many shares. In memory the number is fixed, so that no result depends on the threads.
    shares: int = 16
    worker_bytes: float = np.inf  # A task may take this much memory.

    @property
    def is_memory(self) -> bool:
        return self.scratch is None

    def store(self, parts: Iterable[Any]) -> Bundle:
        return list(parts) if self.scratch is None else self.scratch.write(parts)

    def __reduce__(self) -> tuple[type, tuple[Any, ...]]:
        # The workers cannot travel. In another process, that process runs the passes.
        return Site, (serial, self.scratch, self.shares, self.worker_bytes)


IN_MEMORY = Site()


class _Task(NamedTuple):
    bundle: Bundle
    # For each step, those of its further arguments that are for these parts.
    arguments: list[list[Sequence[Any]]]

    def values(self, functions: Sequence[Callable[..., Any]]) -> Iterator[Any]:
        values = iter(self.bundle)
        for function, arguments in zip(functions, self.arguments, strict=True):
            values = map(function, values, *arguments)
        return values


@dataclass(frozen=True, eq=False)
class Partitions(Generic[Part]):
    """A sequence of parts. In each method, `by_part` are further arguments of the function, with one for each part."""

    bundles: Sequence[Bundle]
    site: Site = IN_MEMORY
    # These functions make the parts from what the bundles hold, afresh in each pass.
    functions: tuple[Callable[..., Any], ...] = ()
    arguments: tuple[Sequence[Sequence[Any]], ...] = ()

    @staticmethod
    def of(parts: Iterable[Value], site: Site = IN_MEMORY) -> "Partitions[Value]":
        """Parts that each make a task."""
        return Partitions([[part] for part in parts], site)

    def __len__(self) -> int:
        return sum(map(len, self.bundles))

    def __iter__(self) -> Iterator[Part]:
        """Go through the parts in this process."""
        return chain.from_iterable(task.values(self.functions) for task in self._tasks)

    @property
    def _tasks(self) -> list[_Task]:
        return [
            _Task(bundle, [[values[first:last] for values in step] for step in self.arguments])
            for bundle, (first, last) in zip(
                self.bundles, pairwise(accumulate(map(len, self.bundles), initial=0)), strict=True
            )
        ]

    def derived(self, function: Callable[..., Value], *by_part: Sequence[Any]) -> "Partitions[Value]":
        """The function's values as parts. Nothing is computed until a pass needs them."""
        return Partitions(self.bundles, self.site, (*self.functions, function), (*self.arguments, by_part))

    def by_bundle(self, function: Callable[[Iterator[Part]], Value]) -> list[Value]:
        """A pass whose function is given the parts of a whole bundle."""
        return self.site.run(partial(_finished, self.functions, function), self._tasks)

    def map(self, function: Callable[..., Value], *by_part: Sequence[Any]) -> list[Value]:
        return list(chain.from_iterable(self.derived(function, *by_part).by_bundle(list)))

    def joined(self, function: Callable[..., Arrays], *by_part: Sequence[Any]) -> Arrays:
        """The function's arrays, each joined along its first axis."""
        return joined_arrays(self.derived(function, *by_part).by_bundle(joined_arrays))

    def fold(
        self,
        function: Callable[..., Value],
        combine: Callable[[Value, Value], Value],
        *by_part: Sequence[Any],
    ) -> Value:
        """The function's values, combined in order. The workers combine most, so that few need travel."""
        values = self.derived(function, *by_part)
        tasks, count = values._tasks, min(self.site.shares, len(self.bundles))
        shares = [tasks[k * len(tasks) // count : (k + 1) * len(tasks) // count] for k in range(count)]
        return reduce(combine, self.site.run(partial(_folded, values.functions, combine), shares))

    def total(self, function: Callable[..., Arrays], *by_part: Sequence[Any]) -> Arrays:
        """The sum of each of the function's arrays."""
        return self.fold(function, added_arrays, *by_part)

    def kept(self) -> "Partitions[Part]":
        """The same parts, computed once for all later passes."""
        return Partitions(self.by_bundle(self.site.store), self.site)

    def kept_with(self, function: Callable[[Part], Value]) -> tuple["Partitions[Part]", list[Value]]:
        """`kept`, and in the same pass `map`."""
        bundles, values = zip(*self.by_bundle(partial(_stored_with, self.site, function)), strict=True)
        return Partitions(bundles, self.site), list(chain.from_iterable(values))

    def regrouped(
        self, split: Callable[..., Sequence[Value]], *by_part: Sequence[Any]
    ) -> "Partitions[list[Value]]":
        """New parts, of which number k has every part's piece number k. `split` gives each as many pieces."""
        stored = self.derived(split, *by_part).by_bundle(partial(_stored_by_position, self.site))
        return Partitions([_Pieces(stored, position) for position in range(len(stored[0]))], self.site)

    def discard(self) -> None:
        """Free the disk of parts that no pass will need again."""
        bundles = self.bundles
        if bundles and isinstance(bundles[0], _Pieces):
            bundles = bundles[0].stored
        for bundle in bundles:
            if isinstance(bundle, StoredValues):
                bundle.discard()

    def between(self, first: int, last: int) -> "Partitions[Part]":
        """Some of the parts, which must be those of whole bundles."""
        starts = list(accumulate(map(len, self.bundles), initial=0))
        arguments = tuple([values[first:last] for values in step] for step in self.arguments)
        return replace(
            self, bundles=self.bundles[starts.index(first) : starts.index(last)], arguments=arguments
        )


@dataclass(frozen=True, eq=False)
class _Pieces:
    """A bundle of one part: the pieces that have this position."""

    stored: Sequence[Any]
    position: int

    def __len__(self) -> int:
        return 1

    def __iter__(self) -> Iterator[list[Any]]:
        chosen = (bundle[self.position : self.position + 1] for bundle in self.stored)
        lists = (next(each.copies() if isinstance(each, StoredValues) else iter(each)) for each in chosen)
        yield list(chain.from_iterable(lists))


def joined_arrays(values: Iterable[Arrays]) -> Arrays:
    return tuple(
        arrays[0] if len(arrays) == 1 else np.concatenate(arrays) for arrays in zip(*values, strict=True)
    )


def added_arrays(first: Arrays, second: Arrays) -> Arrays:
    return tuple(map(np.add, first, second))


def _finished(
    functions: Sequence[Callable[..., Any]], finish: Callable[[Iterator[Any]], Value], task: _Task
) -> Value:
    return finish(task.values(functions))


def _folded(
    functions: Sequence[Callable[..., Any]], combine: Callable[[Value, Value], Value], tasks: Sequence[_Task]
) -> Value:
    values: Iterator[Value] = chain.from_iterable(task.values(functions) for task in tasks)
    return reduce(combine, values)


def _stored_with(
    site: Site, function: Callable[[Any], Value], parts: Iterator[Any]
) -> tuple[Bundle, list[Value]]:
    values = []

    def noted(part: Any) -> Any:
        values.append(function(part))
        return part

    return site.store(map(noted, parts)), values


def _stored_by_position(site: Site, pieces: Iterator[Sequence[Any]]) -> Bundle:
    return site.store(map(list, zip(*pieces, strict=True)))
