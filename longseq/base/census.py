"""Facts about all the rows, for code that may see only a partition of them.

Such code asks the census wherever it needs one: the levels of a factor, say, or the knots of a spline. It hands in
what its own rows show, and gets the answer for all. In memory that is at once. Partitions go in rounds: each takes
its own finding for the answer until a better one is known, and starts again if it was wrong. So the same code
prepares the data at any size, and a plain model needs one round.
"""

import hashlib
import re
import traceback
from collections.abc import Callable, Collection, Hashable, Iterable, Mapping, Sequence
from dataclasses import dataclass, field, fields, is_dataclass, replace
from functools import partial
from typing import Any, NamedTuple, TypeVar, cast

import numpy as np

from longseq.base.notes import InputError, LongseqError, Note
from longseq.base.ordered import Ordered, Values
from longseq.base.partitions import Bundle, Partitions, Site

Finding = TypeVar("Finding")
Answer = TypeVar("Answer")
Key = tuple[Hashable, ...]

MOST_ROUNDS = 40  # Each answer that rests on another takes a round, so no real formula needs nearly so many.
# Partitions that have guessed differently can hand in findings that do not fit together, or be given an answer that
# does not fit their own. So these errors, like the user's, count only in the last round.
_OF_WRONG_GUESSES = (ValueError, TypeError, LookupError)
_QUOTED_ROW = re.compile(r"\((?:line|row) \d")
_MAY_BE_MORE = "These are examples from one partition, and there may be more."


class Census:
    """The census of rows that are all at hand. Each `name` is that of one question, the same in every partition."""

    sees_all = True

    def about(self, topic: Hashable) -> "Census":
        """Return the census for questions on one topic, whose names need differ only from each other."""
        return self

    def settle(
        self, name: Hashable, finding: Finding, combine: Callable[[Sequence[Finding]], Answer]
    ) -> Answer:
        """Return what `combine` makes of all the partitions' findings, which must be small."""
        return combine([finding])

    def summarise(self, name: Hashable, values: Values, summary: Callable[[Ordered], Answer]) -> Answer:
        """Return a summary of all the partitions' values, which are put in order for it."""
        return summary(Ordered.of(Partitions.of([values])))

    def notes(
        self, name: Hashable, finding: Finding, describe: Callable[[Sequence[Finding]], Iterable[Note]]
    ) -> list[Note]:
        """Return notes on all the partitions' findings. Nothing else may depend on them, so they cost no round."""
        return list(describe([finding]))

    def check_room(self, rows: int, columns: int) -> None:
        """Stop before a partition's design would take more memory than its worker has."""

    def any(self, name: Hashable, holds: bool | np.bool_) -> bool:
        return self.settle(name, bool(holds), any)

    def all(self, name: Hashable, holds: bool | np.bool_) -> bool:
        return self.settle(name, bool(holds), all)


ALL_ROWS = Census()


class NothingToDoError(Exception):
    """The partition has no rows left, or cannot go on until the next round."""


class TooWideError(Exception):
    """The design has so many `columns` that the partitions must be made smaller."""

    def __init__(self, columns: int) -> None:
        super().__init__(columns)
        self.columns = columns


@dataclass(frozen=True)
class _Pending(Note):
    """It holds the place of the notes on a question, until all partitions have answered."""

    key: Key


class _Entry(NamedTuple):
    finding: Any
    combine: Callable[[Any], Any]
    used: Any = None  # The partition went on with this answer.


class _Values(NamedTuple):
    """A finding that is too large to travel. It is stored, unless it is the same as in an earlier round."""

    digest: bytes
    stored: Bundle | None


@dataclass(frozen=True)
class PartialCensus(Census):
    """The census as one partition sees it, in one round. A question that is asked again gets the same answer."""

    sees_all = False

    answers: Mapping[Key, Any]
    site: Site | None = None  # Without one the answers are final, and no values are stored.
    most_cells: float = np.inf
    digests: Collection[bytes] = ()
    topic: Key = ()
    questions: dict[Key, _Entry] = field(default_factory=dict)
    remarks: dict[Key, _Entry] = field(default_factory=dict)

    def about(self, topic: Hashable) -> Census:
        return replace(self, topic=(*self.topic, topic))

    def settle(
        self, name: Hashable, finding: Finding, combine: Callable[[Sequence[Finding]], Answer]
    ) -> Answer:
        if (key := (*self.topic, name)) not in self.questions:
            answer = self.answers[key] if key in self.answers else combine([finding])
            self.questions[key] = _Entry(finding, combine, answer)
        return cast(Answer, self.questions[key].used)

    def summarise(self, name: Hashable, values: Values, summary: Callable[[Ordered], Answer]) -> Answer:
        if (key := (*self.topic, name)) not in self.questions:
            answer = self.answers[key] if key in self.answers else ALL_ROWS.summarise(name, values, summary)
            digest = hashlib.sha256(np.ascontiguousarray(values).view(np.uint8).data).digest()
            stored = None if self.site is None or digest in self.digests else self.site.store([values])
            self.questions[key] = _Entry(_Values(digest, stored), summary, answer)
        return cast(Answer, self.questions[key].used)

    def notes(
        self, name: Hashable, finding: Finding, describe: Callable[[Sequence[Finding]], Iterable[Note]]
    ) -> list[Note]:
        self.remarks.setdefault(key := (*self.topic, name), _Entry(finding, describe))
        return [_Pending("", "", key)]

    def check_room(self, rows: int, columns: int) -> None:
        if rows * columns > self.most_cells:
            raise TooWideError(columns)


class _Attempt(NamedTuple):
    outcome: Any  # It is None if the partition had nothing to do, or stopped at the error.
    error: Exception | None
    questions: dict[Key, _Entry]
    remarks: dict[Key, Any]  # These are the findings for notes.
    describers: (
        Bundle  # It has a function for each of those. They may be large, and only one partition's are used.
    )


@dataclass(frozen=True)
class Settled:
    """The end of a census."""

    outcomes: list[Any]  # Each partition has one, which is None if it had no rows left.
    answers: Mapping[Key, Any]
    remarks: Mapping[Key, _Entry]  # Each has the findings of all the partitions.

    def findings(self, *key: Hashable) -> list[Any]:
        """Return what the partitions handed in for some notes."""
        return list(self.remarks[key].finding)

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
        return cast(Iterable[Note], self.remarks[note.key].combine(self.findings(*note.key)))


def take_census(
    partitions: Partitions[Any],
    work: Callable[[Any, Census], Answer],
    discard: Callable[[Answer], None],
    most_cells: float = np.inf,
) -> Settled:
    """Do the work on every partition, until each has done it with the answers for all.

    `discard` is given each outcome that rested on a wrong answer.
    """
    summaries, answers = _Summaries(partitions.site), dict[Key, Any]()
    for _ in range(MOST_ROUNDS):
        census = PartialCensus(answers, partitions.site, most_cells, frozenset(summaries.stored))
        attempts = partitions.map(partial(_attempt, work, census))
        answers, errors = {}, []
        for key, entries in _by_key(attempt.questions for attempt in attempts).items():
            try:
                is_summary = isinstance(entries[0].finding, _Values)
                findings = [entry.finding for entry in entries]
                answers[key] = summaries.answer(key, entries) if is_summary else entries[0].combine(findings)
            except _OF_WRONG_GUESSES as error:
                errors.append(error)
        asked = (question for attempt in attempts for question in attempt.questions.items())
        if all(key not in answers or _same(entry.used, answers[key]) for key, entry in asked):
            break
        for attempt in attempts:
            if attempt.outcome is not None:
                discard(attempt.outcome)
    else:
        raise LongseqError(
            "The partitions do not agree on the model's terms. Make those columns in the data."
        )
    Partitions(list(summaries.stored.values())).discard()
    # An error that comes early may be the cause of a later one, since its partition has then stopped answering.
    if failed := [attempt for attempt in attempts if attempt.error is not None]:
        raise cast(Exception, min(failed, key=lambda attempt: len(attempt.questions)).error)
    if errors:
        raise errors[0]
    remarks: dict[Key, _Entry] = {}
    for attempt in attempts:
        for position, (key, finding) in enumerate(attempt.remarks.items()):
            if key not in remarks:
                remarks[key] = _Entry([], next(iter(attempt.describers))[position])
            remarks[key].finding.append(finding)
    return Settled([each.outcome for each in attempts], answers, remarks)


@dataclass(frozen=True)
class _Summaries:
    """Values are put in order once, however many rounds ask about them."""

    site: Site
    stored: dict[bytes, Bundle] = field(default_factory=dict)
    _answers: dict[tuple[Key, tuple[bytes, ...]], Any] = field(default_factory=dict)

    def answer(self, key: Key, entries: Sequence[_Entry]) -> Any:
        self.stored.update(entry.finding for entry in entries if entry.finding.stored is not None)
        digests = tuple(entry.finding.digest for entry in entries)
        if (key, digests) not in self._answers:
            ordered = Ordered.of(Partitions([self.stored[digest] for digest in digests], self.site))
            self._answers[key, digests] = entries[0].combine(ordered)
            ordered.ranges.discard()
        return self._answers[key, digests]


def _attempt(work: Callable[[Any, Census], Any], census: PartialCensus, partition: Any) -> _Attempt:
    census, outcome = replace(census, questions={}, remarks={}), None
    failure: Exception | None = None
    try:
        outcome = work(partition, census)
    except NothingToDoError:
        pass
    except InputError as error:
        failure = InputError(f"{error} {_MAY_BE_MORE}" if _QUOTED_ROW.search(str(error)) else str(error))
    except _OF_WRONG_GUESSES as error:
        error.add_note(traceback.format_exc())  # The traceback itself does not leave a worker.
        failure = error
    assert census.site is not None
    findings = {key: entry.finding for key, entry in census.remarks.items()}
    describers = census.site.store([[entry.combine for entry in census.remarks.values()]])
    return _Attempt(outcome, failure, census.questions, findings, describers)


def _by_key(by_partition: Iterable[Mapping[Key, _Entry]]) -> dict[Key, list[_Entry]]:
    entries: dict[Key, list[_Entry]] = {}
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
        compared = (each.name for each in fields(first) if each.compare)
        return all(_same(getattr(first, name), getattr(second, name)) for name in compared)
    if isinstance(first, Mapping):
        return _same(list(first.items()), list(second.items()))
    if isinstance(first, list | tuple):
        return len(first) == len(second) and all(map(_same, first, second))
    return bool(first == second or (first != first and second != second))  # NaN equals nothing.
