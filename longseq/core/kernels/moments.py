"""The passes over the rows: sums of products by cluster, and the absorption of subject intercepts.

D is the design with a leading column of ones, for the subject's intercept. A cluster's *moments* are the
matrix D' W^-1 [D, r]: its information, with its score as a last column.
"""

import numpy as np

from longseq.base.arrays import Floats, Integers
from longseq.core.kernels.compiled import exp, kernel

TILE = 240  # rows are copied in tiles, a column to a line, so that sums over rows run in vector lanes
# (not 256: lines that far apart would all fall into the same few sets of the cache)


@kernel
def linear_predictors(
    design: Floats, offset: Floats, starts: Integers, intercepts: Floats, beta: Floats
) -> Floats:
    """offset + the cluster's intercept + x' beta, for rows `starts[0]:starts[-1]`."""
    linear = np.empty(starts[-1] - starts[0])
    for cluster in range(len(starts) - 1):
        start, stop = starts[cluster], starts[cluster + 1]
        own, x, log_exposure = (
            linear[start - starts[0] : stop - starts[0]],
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
    return linear


@kernel
def fitted_means(
    design: Floats, offset: Floats, starts: Integers, intercepts: Floats, beta: Floats
) -> Floats:
    """The same under a log link, as means."""
    mean = linear_predictors(design, offset, starts, intercepts, beta)
    for j in range(len(mean)):
        mean[j] = exp(mean[j])
    return mean


@kernel
def _transpose(rows: Floats, tile: Floats) -> None:
    for k in range(rows.shape[1]):
        for j in range(len(rows)):
            tile[k, j] = rows[j, k]


@kernel
def _add_products(left: Floats, right: Floats, size: int, upper: bool, totals: Floats) -> None:
    """totals[a, b] += left[a, :size] . right[b, :size], only for about b >= a if `upper`.

    Two lines of each are taken at once, which halves the loads.
    """
    height, width = totals.shape
    for a in range(0, height, 2):
        for b in range(a if upper else 0, width, 2):
            first, second = left[a], left[min(a + 1, height - 1)]
            third, fourth = right[b], right[min(b + 1, width - 1)]
            s00 = s01 = s10 = s11 = 0.0
            for j in range(size):
                s00 += first[j] * third[j]
                s01 += first[j] * fourth[j]
                s10 += second[j] * third[j]
                s11 += second[j] * fourth[j]
            totals[a, b] += s00
            if b + 1 < width:
                totals[a, b + 1] += s01
            if a + 1 < height:
                totals[a + 1, b] += s10
                if b + 1 < width:
                    totals[a + 1, b + 1] += s11


@kernel
def weighted_moments(design: Floats, last: Floats, weight: Floats, starts: Integers) -> Floats:
    """D' [diag(weight) D, last] for each cluster."""
    width = design.shape[1] + 1
    moments = np.zeros((len(starts) - 1, width, width + 1))
    plain, weighted = np.ones((width, TILE)), np.empty((width + 1, TILE))
    for cluster in range(len(starts) - 1):
        for start in range(starts[cluster], starts[cluster + 1], TILE):
            size = min(TILE, starts[cluster + 1] - start)
            _transpose(design[start : start + size], plain[1:])
            v, y = weight[start : start + size], last[start : start + size]
            for j in range(size):
                weighted[width, j] = y[j]
            for b in range(width):
                for j in range(size):
                    weighted[b, j] = v[j] * plain[b, j]
            _add_products(plain, weighted, size, True, moments[cluster])
        for a in range(width):
            for b in range(a):
                moments[cluster, a, b] = moments[cluster, b, a]
    return moments


@kernel
def augment(design: Floats, count: Floats, mean: Floats, columns: Floats) -> None:
    """Fill `columns` with [1, X, r]."""
    for j in range(len(count)):
        columns[j, 0] = 1.0
        for k in range(design.shape[1]):
            columns[j, k + 1] = design[j, k]
        columns[j, -1] = count[j] / mean[j] - 1.0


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
            _add_products(left, right, size, True, expected[cluster])
            weights = sensitivity[start : start + size]
            for b in range(width):
                for j in range(size):
                    right[b, j] *= weights[j]
            _add_products(left, right, size, False, observed[cluster])
        for a in range(width):
            for b in range(a):
                expected[cluster, a, b] = expected[cluster, b, a]
    return expected, observed


@kernel
def run_products(left: Floats, right: Floats, starts: Integers, group: Integers, groups: int) -> Floats:
    """left' right over each run of rows, added up by the run's group."""
    totals = np.zeros((groups, left.shape[1], right.shape[1]))
    first, second = np.empty((left.shape[1], TILE)), np.empty((right.shape[1], TILE))
    for run in range(len(group)):
        for start in range(starts[run], starts[run + 1], TILE):
            size = min(TILE, starts[run + 1] - start)
            _transpose(left[start : start + size], first)
            _transpose(right[start : start + size], second)
            _add_products(first, second, size, False, totals[group[run]])
    return totals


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
