"""Linear algebra on stacks of small matrices, one for each subject."""

import numpy as np

from longseq.base.arrays import Floats, Integers
from longseq.core.kernels.compiled import kernel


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


@kernel
def times_by_run(values: Floats, matrices: Floats, starts: Integers) -> Floats:
    """Each row of `values` times the matrix of its run, where run i is `starts[i]:starts[i + 1]`."""
    product = np.zeros((len(values), matrices.shape[2]))
    for run in range(len(matrices)):
        rows, target, matrix = values[starts[run] : starts[run + 1]], product[starts[run] :], matrices[run]
        if matrix.shape[1] == 1:
            for a in range(matrix.shape[0]):
                for j in range(len(rows)):
                    target[j, 0] += rows[j, a] * matrix[a, 0]
        else:
            for j in range(len(rows)):
                for a in range(matrix.shape[0]):
                    for b in range(matrix.shape[1]):
                        target[j, b] += rows[j, a] * matrix[a, b]
    return product
