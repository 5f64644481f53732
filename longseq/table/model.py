"""Which columns play which part."""

from dataclasses import dataclass


@dataclass(frozen=True)
class Model:
    """The `model` section of a configuration."""

    formula: str
    subject: str
    time: str | None = None
    exposure: str | None = None
    time_format: str | None = None
    time_zone: str | None = None
