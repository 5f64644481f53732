"""The passes over the rows: sums of products by cluster, and the absorption of subject intercepts.

D is the design with a leading column of ones, for the subject's intercept. A cluster's *moments* are the
matrix D' W^-1 [D, r]: its information, with its score as a last column.
"""

import numpy as np

from longseq.arrays import Floats, Integers
from longseq.core.compiled import exp, kernel

TILE = 256  # rows are copied in tiles, a column to a line, so that sums over rows run in vector lanes


@kernel
def fitted_means(
    design: Floats, offset: Floats, starts: Integers, intercepts: Floats, beta: Floats
) -> Floats:
    """mu = exp(offset + the cluster's intercept + x' beta) for rows `starts[0]:starts[-1]`."""
    mean = np.empty(starts[-1] - starts[0])
    for cluster in range(len(starts) - 1):
        start, stop = starts[cluster], starts[cluster + 1]
        own, x, log_exposure = (
            mean[start - starts[0] : stop - starts[0]],
            design[start:stop],
            offset[start:stop],
        )
        for j in range(len(own)):
            own[j] = log_exposure[j] + intercepts[cluster]
        if len(beta) < 8:  # whichever loop is the longer goes inside
            for k in range(len(beta)):
                slope = beta[k]
                for j in range(len(own)):
                    own[j] += x[j, k] * slope
        else:
            for j in range(len(own)):
                total = 0.0
                for k in range(len(beta)):
                    total += x[j, k] * beta[k]
                own[j] += total
    for j in range(len(mean)):
        mean[j] = exp(mean[j])
    return mean


@kernel
def _transpose(rows: Floats, tile: Floats) -> None:
    for k in range(rows.shape[1]):
        for j in range(len(rows)):
            tile[k, j] = rows[j, k]


@kernel
def _dot(left: Floats, a: int, right: Floats, b: int, size: int) -> float:
    total = 0.0
    for j in range(size):
        total += left[a, j] * right[b, j]
    return total


@kernel
def poisson_moments(design: Floats, count: Floats, mean: Floats, starts: Integers) -> Floats:
    """D' [diag(mu) D, y] for each cluster."""
    width = design.shape[1] + 1
    moments = np.zeros((len(starts) - 1, width, width + 1))
    plain, weighted = np.ones((width, TILE)), np.empty((width + 1, TILE))
    for cluster in range(len(starts) - 1):
        for start in range(starts[cluster], starts[cluster + 1], TILE):
            size = min(TILE, starts[cluster + 1] - start)
            _transpose(design[start : start + size], plain[1:])
            mu, y = mean[start : start + size], count[start : start + size]
            for j in range(size):
                weighted[width, j] = y[j]
            for b in range(width):
                for j in range(size):
                    weighted[b, j] = mu[j] * plain[b, j]
            for a in range(width):
                for b in range(a, width + 1):
                    moments[cluster, a, b] += _dot(plain, a, weighted, b, size)
        for a in range(width):
            for b in range(a):
                moments[cluster, a, b] = moments[cluster, b, a]
    return moments


@kernel
def augmented(design: Floats, count: Floats, mean: Floats) -> Floats:
    """[1, X, r]."""
    columns = np.empty((len(count), design.shape[1] + 2))
    for j in range(len(count)):
        columns[j, 0] = 1.0
        for k in range(design.shape[1]):
            columns[j, k + 1] = design[j, k]
        columns[j, -1] = count[j] / mean[j] - 1.0
    return columns


@kernel
def gee_moments(
    columns: Floats, solved: Floats, sensitivity: Floats, starts: Integers
) -> tuple[Floats, Floats]:
    """Expected moments D' W^-1 [D, r] and observed ones D' W^-1 [diag(s) D, r], from W^-1 [D, r]."""
    width = columns.shape[1] - 1
    expected = np.zeros((len(starts) - 1, width, width + 1))
    observed = np.zeros((len(starts) - 1, width, width + 1))
    left, right = np.empty((width + 1, TILE)), np.empty((width + 1, TILE))
    for cluster in range(len(starts) - 1):
        for start in range(starts[cluster], starts[cluster + 1], TILE):
            size = min(TILE, starts[cluster + 1] - start)
            _transpose(solved[start : start + size], left)
            _transpose(columns[start : start + size], right)
            for a in range(width):
                for b in range(a, width + 1):
                    expected[cluster, a, b] += _dot(left, a, right, b, size)
            weights = sensitivity[start : start + size]
            for b in range(width):
                for j in range(size):
                    right[b, j] *= weights[j]
                for a in range(width):
                    observed[cluster, a, b] += _dot(left, a, right, b, size)
        for a in range(width):
            observed[cluster, a, width] = expected[cluster, a, width]
            for b in range(a):
                expected[cluster, a, b] = expected[cluster, b, a]
    return expected, observed


@kernel
def absorb(moments: Floats, subject: Integers, subjects: int) -> tuple[Floats, Floats, Floats]:
    """The Schur complement of each subject's intercept, shared out over its clusters.

    With M summed over the subject, l = M[1:, 0] / M[0, 0] and m = M[0, 1:] / M[0, 0], a cluster keeps
    [-l, I] M_c [-m, I]'. Also returns each subject's M[0, 0] and m.
    """
    clusters, width = moments.shape[:2]
    pivot, left, right = np.zeros(subjects), np.zeros((subjects, width - 1)), np.zeros((subjects, width))
    for c in range(clusters):
        pivot[subject[c]] += moments[c, 0, 0]
    for c in range(clusters):
        for a in range(width - 1):
            left[subject[c], a] += moments[c, a + 1, 0] / pivot[subject[c]]
        for b in range(width):
            right[subject[c], b] += moments[c, 0, b + 1] / pivot[subject[c]]
    absorbed = np.empty((clusters, width - 1, width))
    for c in range(clusters):
        i = subject[c]
        for a in range(width - 1):
            remainder = moments[c, a + 1, 0] - left[i, a] * moments[c, 0, 0]
            for b in range(width):
                absorbed[c, a, b] = (
                    moments[c, a + 1, b + 1] - left[i, a] * moments[c, 0, b + 1] - remainder * right[i, b]
                )
    return absorbed, pivot, right
