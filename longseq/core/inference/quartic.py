"""Sums of squared quadratic forms, at very many points.

Degrees of freedom are such sums over the subjects. Multiplied out they are one polynomial of degree four, so the cost
of a prediction's interval does not depend on the number of subjects.
"""

import numpy as np

from longseq.base.arrays import Floats

MOST_VARIABLES = 48  # Setting up takes p^4 numbers.
_POINTS_AT_ONCE = 512  # Their products of pairs stay in the cache.


def is_worthwhile(points: int, variables: int) -> bool:
    return variables <= MOST_VARIABLES and points > 50 + variables**2


def squared_forms(points: Floats, added: Floats, subtracted: Floats) -> Floats:
    """For each row c, the sum of (c'A c)^2 over the `added` matrices, less that over the `subtracted` ones."""
    p = points.shape[1]
    first, second = np.triu_indices(p)
    pair_starts = np.searchsorted(first, np.arange(p))  # The pairs (k, l) with k <= l come in the order of k.

    def of_pairs(forms: Floats) -> Floats:
        on_pairs = (forms + forms.mT)[:, first, second] * np.where(first == second, 0.5, 1.0)
        return np.asarray(on_pairs.T @ on_pairs)

    # Each product of two pairs is collected under c_a c_b c_k c_l with a <= b <= k <= l, which leaves a fifth of them.
    low, high = np.minimum.outer(first, first), np.maximum.outer(second, second)
    inner = np.maximum.outer(first, first), np.minimum.outer(second, second)
    lower, higher = np.minimum(*inner), np.maximum(*inner)
    places = (lower * p + low) * len(first) + pair_starts[higher] + high - higher
    coefficients = np.bincount(
        places.ravel(), (of_pairs(added) - of_pairs(subtracted)).ravel(), p * p * len(first)
    )
    by_second = [
        np.ascontiguousarray(block[: b + 1, pair_starts[b] :])
        for b, block in enumerate(coefficients.reshape(p, p, -1))
    ]
    sums, step = np.zeros(len(points)), _POINTS_AT_ONCE * max(300 // len(first), 1)
    for start in range(0, len(points), step):
        c = np.ascontiguousarray(points[start : start + step].T)
        pairs = np.empty((len(first), c.shape[1]))
        for k, at in enumerate(pair_starts):
            np.multiply(c[k], c[k:], out=pairs[at : at + p - k])
        for b, block in enumerate(by_second):
            sums[start : start + step] += c[b] * np.einsum(
                "aj,aj->j", c[: b + 1], block @ pairs[pair_starts[b] :]
            )
    return sums
