"""Reading a linear combination of coefficients."""

import re
from collections.abc import Mapping, Sequence

import numpy as np

from longseq.base.arrays import Floats
from longseq.base.notes import InputError
from longseq.base.validation import choices, require_number

Combination = str | Mapping[str, float]

_NUMBER = r"(?:\d+\.?\d*|\.\d+)(?:[eE][+-]?\d+)?"


def contrast_weights(name: str, combination: Combination, terms: Sequence[str]) -> Floats:
    """From `{"a": 1, "b": -2}` or from `"a - 2*b"`."""
    pairs = combination.items() if isinstance(combination, Mapping) else _parse(name, str(combination), terms)
    weights = np.zeros(len(terms))
    for term, weight in pairs:
        if term not in terms:
            raise InputError(
                f"The contrast '{name}' has no coefficient '{term}'. {choices(str(term), terms)}"
            )
        require_number(f"The weight of '{term}' in the contrast '{name}'", weight)
        weights[terms.index(term)] += weight
    if not weights.any():
        raise InputError(f"The contrast '{name}' has no weight on any coefficient. Write it as in 'a - b'.")
    return weights


def _parse(name: str, text: str, terms: Sequence[str]) -> list[tuple[str, float]]:
    # Names may hold signs and spaces, so the known ones are matched, longest first, before anything else.
    # A formula's spaces are optional there too: lag(x,1) for lag(x, 1).
    spellings = {term.replace(", ", ","): term for term in terms} | {term: term for term in terms}
    known = "|".join(re.escape(term) for term in sorted(spellings, key=len, reverse=True))
    part = re.compile(rf"\s*([+-]?)\s*(?:({_NUMBER})\s*\*\s*)?(`?)({known})\3\s*(?=[+-]|\Z)")
    pairs, position = [], 0
    while position < len(text):
        match = part.match(text, position)
        if match is None:
            wrong = re.split(r"\s[+-]\s", text[position:].lstrip("+- "))[0]
            raise InputError(
                f"The contrast '{name}' cannot be read at '{wrong}'. Write a sum of coefficients, as in "
                f"'a - 0.5*b'. {choices(wrong, terms)}"
            )
        pairs.append((spellings[match[4]], float(match[1] + (match[2] or "1"))))
        position = match.end()
    return pairs
