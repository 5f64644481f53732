"""Warnings that travel with a result."""

from collections.abc import Sequence
from dataclasses import dataclass


@dataclass(frozen=True)
class Note:
    """Something the reader of a result must know: a stable code, and plain words."""

    code: str
    message: str


def listed(names: Sequence[str], most: int = 8) -> str:
    """Names for a message: quoted, and cut short if there are many."""
    more = f" and {len(names) - most} more" if len(names) > most else ""
    return ", ".join(f"'{name}'" for name in names[:most]) + more
