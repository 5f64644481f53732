"""Linear algebra on stacks of small matrices, one for each subject."""

from itertools import pairwise

import numpy as np

from longseq.base.arrays import Floats, Integers
from longseq.core.kernels.compiled import kernel


def inverse(matrices: Floats) -> Floats:
    return np.asarray(np.linalg.inv(matrices), dtype=float)


def matvec(matrices: Floats, vectors: Floats) -> Floats:
    """Each matrix times its vector."""
    return (matrices @ vectors[..., None])[..., 0]


def vecmat(vectors: Floats, matrices: Floats) -> Floats:
    """Each vector times its matrix."""
    return (vectors[..., None, :] @ matrices)[..., 0, :]


def pseudo_power(matrices: Floats, power: float, least: float) -> Floats:
    """A power of each symmetric matrix, in which the eigenvalues up to `least` become 0."""
    if matrices.shape[-1] == 1:
        values, vectors = matrices[..., 0], np.ones(matrices.shape)
    else:
        values, vectors = np.linalg.eigh(matrices)
    powers = np.where(values > least, np.where(values > least, values, 1.0) ** power, 0.0)
    return np.asarray(vectors * powers[..., None, :] @ vectors.mT)


def times_by_run(values: Floats, matrices: Floats, starts: Integers) -> Floats:
    """Each row of `values` times the matrix of its run, where run i is `starts[i]:starts[i + 1]`."""
    if matrices.shape[2] == 1:
        return _times_vectors(values, np.ascontiguousarray(matrices[:, :, 0]), starts)[:, None]
    product = np.empty((len(values), matrices.shape[2]))
    for matrix, (start, stop) in zip(matrices, pairwise(starts), strict=True):
        np.matmul(values[start:stop], matrix, out=product[start:stop])
    return product


@kernel
def _times_vectors(values: Floats, vectors: Floats, starts: Integers) -> Floats:
    product = np.zeros(len(values))
    for run in range(len(vectors)):
        rows, target = values[starts[run] : starts[run + 1]], product[starts[run] :]
        for a in range(vectors.shape[1]):
            for j in range(len(rows)):
                target[j] += rows[j, a] * vectors[run, a]
    return product
