"""The passes over the rows: sums of products by cluster, and the absorption of subject intercepts.

Z = [1, X] is the design with a leading column of ones, for the intercept. A cluster's *moments* are the
matrix Z' W^-1 [Z, r]: its information, with its score as a last column.
"""

import numpy as np

from longseq.base.arrays import Floats, Integers
from longseq.core.kernels.compiled import exp, kernel
from longseq.core.kernels.lanes import LANES, broadcast, load_from, load_repeated, store, store_at

TILE = 128  # This many rows stay in the first cache while each block of products passes over them.
# A block of the product matrix is summed in eight packs, which is enough to keep the multipliers busy.
HEIGHT, WIDTH = 4, 2 * LANES
NARROW = 2  # So few columns would leave most of a pack empty, and their sums run along the rows instead.


def linear_predictors(
    design: Floats, offset: Floats, starts: Integers, intercepts: Floats, beta: Floats
) -> Floats:
    """offset + the cluster's intercept + x' beta."""
    linear = design[:, 0] * beta[0] if len(beta) == 1 else design @ beta
    _add_offsets(linear, offset, starts, intercepts)
    return linear


@kernel
def _add_offsets(linear: Floats, offset: Floats, starts: Integers, intercepts: Floats) -> None:
    for cluster in range(len(starts) - 1):
        predictors, log_exposure = linear[starts[cluster] : starts[cluster + 1]], offset[starts[cluster] :]
        for j in range(len(predictors)):
            predictors[j] += log_exposure[j] + intercepts[cluster]


@kernel
def exponentiate(values: Floats) -> None:
    """Replace each value by its exponential."""
    for j in range(len(values)):
        values[j] = exp(values[j])


def sums_by(labels: Integers, values: Floats, count: int = 0) -> Floats:
    """Labels x columns: the sums of the rows that have each label, wherever they lie. There are at least `count`."""
    return np.column_stack([np.bincount(labels, column, count) for column in values.T])


def products(
    left: Floats,
    right: Floats,
    starts: Integers,
    weight: Floats | None = None,
    groups: tuple[Integers, int] | None = None,
    *,
    symmetric: bool = False,
) -> Floats:
    """left' diag(weight) right over each run of rows, where run i is `starts[i]:starts[i + 1]`.

    With `groups`, which gives each run's group and the number of groups, the runs of a group are added up. If the
    caller knows that the result is `symmetric`, only half of it is computed.
    """
    group, group_count = groups or (np.arange(len(starts) - 1), len(starts) - 1)
    totals = np.zeros((group_count, left.shape[1], right.shape[1]))
    if totals.size:
        _add_products(left, right, np.ones(1) if weight is None else weight, starts, group, symmetric, totals)
    return totals


@kernel
def _add_products(
    left: Floats,
    right: Floats,
    weight: Floats,
    starts: Integers,
    group: Integers,
    symmetric: bool,
    totals: Floats,
) -> None:
    """Add totals[group, a, b] += left[j, a] weight[j] right[j, b] for all rows j, a block of (a, b) at a time.

    A block has HEIGHT values of a. For each, the pack s holds the sums for the first LANES values of b, and the pack t
    those for the next. A pack that overruns its row of `right` reads from the next row, and those lanes are ignored.
    The last rows have no next, so they go through the plain loop at the end.
    """
    height, width = left.shape[1], right.shape[1]
    weight_stride = 1 if len(weight) > 1 else 0  # A single weight serves all rows.
    packed_rows, block = len(right) - 1 - WIDTH // width, np.empty((HEIGHT, WIDTH))
    for run in range(len(group)):
        target, end = group[run], min(starts[run + 1], packed_rows)
        for start in range(starts[run], end, TILE):
            for a in range(0, height, HEIGHT):
                a1, a2, a3 = min(a + 1, height - 1), min(a + 2, height - 1), min(a + 3, height - 1)
                for b in range(a if symmetric else 0, width, WIDTH):
                    s0 = s1 = s2 = s3 = t0 = t1 = t2 = t3 = broadcast(0.0)
                    is_wide = b + LANES < width
                    for j in range(start, min(start + TILE, end)):
                        w, at = load_repeated(weight, j * weight_stride), j * height
                        near = w * load_from(right, j * width + b)
                        x0, x1 = load_repeated(left, at + a), load_repeated(left, at + a1)
                        x2, x3 = load_repeated(left, at + a2), load_repeated(left, at + a3)
                        s0, s1, s2, s3 = s0 + x0 * near, s1 + x1 * near, s2 + x2 * near, s3 + x3 * near
                        if is_wide:
                            far = w * load_from(right, j * width + b + LANES)
                            t0, t1, t2, t3 = t0 + x0 * far, t1 + x1 * far, t2 + x2 * far, t3 + x3 * far
                    for at, pack in enumerate((s0, t0, s1, t1, s2, t2, s3, t3)):
                        store(block, at, pack)
                    for i in range(min(HEIGHT, height - a)):
                        for k in range(min(WIDTH, width - b)):
                            totals[np.uint64(target), np.uint64(a + i), np.uint64(b + k)] += block[i, k]
        for j in range(max(starts[run], end), starts[run + 1]):
            for a in range(height):
                for b in range(width):
                    totals[target, a, b] += left[j, a] * (weight[j * weight_stride] * right[j, b])
    if symmetric:
        for target in range(len(totals)):
            for a in range(height):
                for b in range(a):
                    totals[target, a, b] = totals[target, b, a]


@kernel
def augmented(design: Floats, residual: Floats) -> Floats:
    """The columns [1, X, r]."""
    width = design.shape[1]
    columns = np.empty((len(residual), width + 2))
    packed = max(len(residual) - LANES, 0)  # A pack that overruns its row is overwritten by the next row.
    for j in range(packed):
        for k in range(0, width, LANES):
            store_at(columns, j * (width + 2) + 1 + k, load_from(design, j * width + k))
        columns[j, 0], columns[j, np.uint64(width + 1)] = 1.0, residual[j]
    for j in range(packed, len(residual)):
        columns[j, 0], columns[j, width + 1] = 1.0, residual[j]
        for k in range(width):
            columns[j, k + 1] = design[j, k]
    return columns


def weighted_moments(design: Floats, residual: Floats, weight: Floats, starts: Integers) -> Floats:
    """Z' diag(weight) [Z, r] for each cluster."""
    if design.shape[1] <= NARROW:
        return _narrow_moments(design, residual, weight, starts)
    columns = augmented(design, residual)
    return np.ascontiguousarray(products(columns, columns, starts, weight, symmetric=True)[:, :-1])


@kernel
def _narrow_moments(design: Floats, residual: Floats, weight: Floats, starts: Integers) -> Floats:
    width = design.shape[1]
    moments = np.empty((len(starts) - 1, width + 1, width + 2))
    for c in range(len(moments)):
        rows = slice(starts[c], starts[c + 1])
        x, r, w = design[rows], residual[rows], weight[rows]
        total = score = 0.0
        for j in range(len(w)):
            total += w[j]
            score += w[j] * r[j]
        moments[c, 0, 0], moments[c, 0, width + 1] = total, score
        for a in range(width):
            for b in range(a, width):
                total = score = product = 0.0
                for j in range(len(w)):
                    total += w[j] * x[j, a]
                    score += w[j] * x[j, a] * r[j]
                    product += w[j] * x[j, a] * x[j, b]
                moments[c, 0, a + 1] = moments[c, a + 1, 0] = total
                moments[c, a + 1, b + 1] = moments[c, b + 1, a + 1] = product
                moments[c, a + 1, width + 1] = score
    return moments


def gee_moments(
    columns: Floats, solved: Floats, sensitivity: Floats, starts: Integers
) -> tuple[Floats, Floats]:
    """Expected moments Z' W^-1 [Z, r] and observed ones Z' W^-1 [diag(s) Z, r].

    `solved` is W^-1 [Z, r]; or only the diagonal of W^-1, if that is all of it.
    """
    left, weight = (columns, solved) if solved.ndim == 1 else (solved, None)
    expected = np.ascontiguousarray(products(left, columns, starts, weight, symmetric=True)[:, :-1])
    if (sensitivity == 1).all():
        return expected, expected
    weight = sensitivity if weight is None else sensitivity * weight
    observed = np.ascontiguousarray(
        products(left, columns, starts, weight, symmetric=left is columns)[:, :-1]
    )
    observed[:, :, -1] = expected[:, :, -1]
    return expected, observed


@kernel
def less_intercepts(
    values: Floats, first: int, by_first_column: bool, starts: Integers, centres: Floats
) -> Floats:
    """values[j, first + k] - f centres[run of j, k], for each column k of the centres. f is 1, or values[j, 0]."""
    centred = np.empty((len(values), centres.shape[1]))
    for run in range(len(centres)):
        for j in range(np.uint64(starts[run]), np.uint64(starts[run + 1])):
            factor = values[j, 0] if by_first_column else 1.0
            for k in range(centres.shape[1]):
                centred[j, k] = values[j, np.uint64(first + k)] - factor * centres[run, k]
    return centred


@kernel
def absorb(moments: Floats, group: Integers, groups: int) -> tuple[Floats, Floats, Floats]:
    """The Schur complement of each group's intercept, shared out over its clusters.

    With M summed over the group, l = M[1:, 0] / M[0, 0] and m = M[0, 1:] / M[0, 0], a cluster keeps
    [-l, I] M_c [-m, I]'. Also returns each group's M[0, 0] and m.
    """
    clusters, width = moments.shape[:2]
    pivot, left, right = np.zeros(groups), np.zeros((groups, width - 1)), np.zeros((groups, width))
    for c in range(clusters):
        pivot[group[c]] += moments[c, 0, 0]
    for c in range(clusters):
        for a in range(width - 1):
            left[group[c], a] += moments[c, a + 1, 0] / pivot[group[c]]
        for b in range(width):
            right[group[c], b] += moments[c, 0, b + 1] / pivot[group[c]]
    absorbed = np.empty((clusters, width - 1, width))
    for c in range(clusters):
        i = group[c]
        for a in range(width - 1):
            remainder = moments[c, a + 1, 0] - left[i, a] * moments[c, 0, 0]
            for b in range(width):
                absorbed[c, a, b] = (
                    moments[c, a + 1, b + 1] - left[i, a] * moments[c, 0, b + 1] - remainder * right[i, b]
                )
    return absorbed, pivot, right
