"""Warnings that travel with a result."""

from dataclasses import dataclass


@dataclass(frozen=True)
class Note:
    """Something the reader of a result must know: a stable code, and plain words."""

    code: str
    message: str
