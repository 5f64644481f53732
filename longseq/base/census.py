"""Facts about all the rows, for code that may see only a partition of them.

Such code asks the census wherever it needs one: the levels of a factor, say, or the knots of a spline. It hands in
what its own rows show, and gets the answer for all. In memory that is at once. Partitions go in rounds: each takes
its own finding for the answer until a better one is known, and starts again if it was wrong. So the same code
prepares the data at any size, and a plain model needs one round.
"""

from collections.abc import Callable, Hashable, Iterable, Mapping, Sequence
from dataclasses import dataclass, field, fields, is_dataclass
from functools import partial
from typing import Any, NamedTuple, TypeVar, cast

import numpy as np

from longseq.base.notes import InputError, LongseqError, Note
from longseq.base.ordered import Ordered, Values
from longseq.base.partitions import Bundle, Partitions, Site

Finding = TypeVar("Finding")
Answer = TypeVar("Answer")
Outcome = TypeVar("Outcome")

MOST_ROUNDS = 40  # Each answer that rests on another takes a round, so no real formula needs nearly so many.


class Census:
    """The census of rows that are all at hand. Each `key` names one question, the same in every partition."""

    sees_all = True

    def settle(
        self, key: Hashable, finding: Finding, combine: Callable[[Sequence[Finding]], Answer]
    ) -> Answer:
        """Return what `combine` makes of all the partitions' findings, which must be small."""
        return combine([finding])

    def summarise(self, key: Hashable, values: Values, summary: Callable[[Ordered], Answer]) -> Answer:
        """Return a summary of all the partitions' values, which are put in order for it."""
        return summary(Ordered.of(Partitions.of([values])))

    def notes(
        self, key: Hashable, finding: Finding, describe: Callable[[Sequence[Finding]], Iterable[Note]]
    ) -> list[Note]:
        """Return notes on all the partitions' findings. Nothing else may depend on them, so they cost no round."""
        return list(describe([finding]))

    def any(self, key: Hashable, holds: bool | np.bool_) -> bool:
        return self.settle(key, bool(holds), any)

    def all(self, key: Hashable, holds: bool | np.bool_) -> bool:
        return self.settle(key, bool(holds), all)


ALL_ROWS = Census()


class NoRowsError(Exception):
    """The partition has no rows left, and nothing more to do."""


@dataclass(frozen=True)
class _Pending(Note):
    """It holds the place of the notes on a question, until all partitions have answered."""

    key: Hashable = None


class _Entry(NamedTuple):
    finding: Any
    combine: Callable[[Sequence[Any]], Any]
    used: Any = None  # The partition went on with this answer.


@dataclass
class PartialCensus(Census):
    """The census as one partition sees it, in one round."""

    sees_all = False

    answers: Mapping[Hashable, Any]
    site: Site | None = None  # Without one the answers are final, and nothing more is collected.
    questions: dict[Hashable, _Entry] = field(default_factory=dict)
    remarks: dict[Hashable, _Entry] = field(default_factory=dict)

    def settle(
        self, key: Hashable, finding: Finding, combine: Callable[[Sequence[Finding]], Answer]
    ) -> Answer:
        key = _numbered(key, self.questions)
        answer = self.answers[key] if key in self.answers else combine([finding])
        self.questions[key] = _Entry(finding, combine, answer)
        return cast(Answer, answer)

    def summarise(self, key: Hashable, values: Values, summary: Callable[[Ordered], Answer]) -> Answer:
        key = _numbered(key, self.questions)
        answer = self.answers[key] if key in self.answers else ALL_ROWS.summarise(key, values, summary)
        stored = None if self.site is None else self.site.store([values])
        self.questions[key] = _Entry(stored, _Summary(summary), answer)
        return cast(Answer, answer)

    def notes(
        self, key: Hashable, finding: Finding, describe: Callable[[Sequence[Finding]], Iterable[Note]]
    ) -> list[Note]:
        key = _numbered(key, self.remarks)
        self.remarks[key] = _Entry(finding, describe)
        return [_Pending("", "", key)]


def _numbered(key: Hashable, asked: Mapping[Hashable, _Entry]) -> Hashable:
    """A question may be asked again of other rows, as when a term is computed before and after some are dropped."""
    return next((key, number) for number in range(len(asked) + 1) if (key, number) not in asked)


@dataclass(frozen=True)
class _Summary:
    summary: Callable[[Ordered], Any]

    def __call__(self, bundles: Sequence[Bundle], site: Site | None = None) -> Any:
        assert site is not None
        values: Partitions[Values] = Partitions(bundles, site)
        ordered = Ordered.of(values)
        values.discard()
        answer = self.summary(ordered)
        ordered.ranges.discard()
        return answer


class _Attempt(NamedTuple):
    outcome: Any  # It is None if the partition has no rows left, or stopped at the error.
    error: InputError | None
    questions: dict[Hashable, _Entry]
    remarks: dict[Hashable, _Entry]


@dataclass(frozen=True)
class Settled:
    """The end of a census."""

    outcomes: list[Any]  # Each partition has one, which is None if it had no rows left.
    answers: Mapping[Hashable, Any]
    remarks: Mapping[Hashable, list[_Entry]]

    def notes(self, by_partition: Iterable[Sequence[Note]]) -> tuple[Note, ...]:
        """Return each of the partitions' notes once, in their order, with those on all the rows filled in."""
        merged: list[Note] = []
        for notes in by_partition:
            place = 0
            for note in notes:
                if note not in merged:
                    merged.insert(place, note)
                place = max(place, merged.index(note) + 1)
        return tuple(dict.fromkeys(final for note in merged for final in self._filled_in(note)))

    def _filled_in(self, note: Note) -> Iterable[Note]:
        if not isinstance(note, _Pending):
            return [note]
        entries = self.remarks[note.key]
        return cast(Iterable[Note], entries[0].combine([entry.finding for entry in entries]))


def take_census(
    partitions: Partitions[Any], work: Callable[[Any, Census], Outcome], discard: Callable[[Outcome], None]
) -> Settled:
    """Do the work on every partition, until each has done it with the answers for all.

    `discard` is given each outcome that rested on a wrong answer.
    """
    site, answers = partitions.site, dict[Hashable, Any]()
    attempts: list[_Attempt] = []
    for _ in range(MOST_ROUNDS):
        attempts = partitions.map(partial(_attempt, work, answers, site))
        answers = {}
        for key, entries in _by_key(attempt.questions for attempt in attempts).items():
            combine, findings = entries[0].combine, [entry.finding for entry in entries]
            answers[key] = combine(findings, site) if isinstance(combine, _Summary) else combine(findings)
        if all(_same(entry.used, answers[key]) for each in attempts for key, entry in each.questions.items()):
            break
        for attempt in attempts:
            if attempt.outcome is not None:
                discard(attempt.outcome)
    else:
        raise LongseqError(
            "The partitions do not agree on the model's terms. Make those columns in the data."
        )
    # An error that comes early may be the cause of a later one, since its partition has then stopped answering.
    if failed := [attempt for attempt in attempts if attempt.error is not None]:
        raise cast(InputError, min(failed, key=lambda attempt: len(attempt.questions)).error)
    return Settled([each.outcome for each in attempts], answers, _by_key(each.remarks for each in attempts))


def _attempt(
    work: Callable[[Any, Census], Any], answers: Mapping[Hashable, Any], site: Site, partition: Any
) -> _Attempt:
    census, outcome, failure = PartialCensus(answers, site), None, None
    try:
        outcome = work(partition, census)
    except NoRowsError:
        pass
    except InputError as error:  # It may come of a wrong answer, and so counts only in the last round.
        failure = InputError(str(error))
    return _Attempt(outcome, failure, census.questions, census.remarks)


def _by_key(by_partition: Iterable[Mapping[Hashable, _Entry]]) -> dict[Hashable, list[_Entry]]:
    entries: dict[Hashable, list[_Entry]] = {}
    for asked in by_partition:
        for key, entry in asked.items():
            entries.setdefault(key, []).append(entry)
    return entries


def _same(first: Any, second: Any) -> bool:
    if type(first) is not type(second):
        return False
    if isinstance(first, np.ndarray):
        return np.array_equal(first, second, equal_nan=first.dtype.kind == "f")
    if is_dataclass(first):
        return all(_same(getattr(first, each.name), getattr(second, each.name)) for each in fields(first))
    if isinstance(first, Mapping):
        return _same(list(first.items()), list(second.items()))
    if isinstance(first, list | tuple):
        return len(first) == len(second) and all(map(_same, first, second))
    return bool(first == second or (first != first and second != second))  # NaN equals nothing.
