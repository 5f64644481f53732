"""Keys that MLflow accepts. A single one that it refuses would lose a whole batch."""

import hashlib
import re

_LONGEST = 250
_SEGMENT = r"\w(?:[\w. -]*[\w.-])?"
_ACCEPTED = re.compile(rf"{_SEGMENT}(?:/{_SEGMENT})*")


def storable_key(key: str) -> str:
    """The key itself if it is simple. If not, its readable parts and a hash that keeps it distinct."""
    if len(key) <= _LONGEST and _ACCEPTED.fullmatch(key):
        return key
    segments = (re.sub(r"[^\w.-]+", "_", segment).strip("_.-") for segment in key.split("/"))
    readable = "/".join(filter(None, segments))[: _LONGEST - 10].rstrip("/") or "key"
    return f"{readable}-{hashlib.sha256(key.encode(errors='surrogatepass')).hexdigest()[:8]}"
