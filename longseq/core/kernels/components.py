"""Products with the covariances K of several variance components at once, one in each lane.

    K_jk = loading_j loading_k decay_(k+1) ... decay_j,    k <= j

Arrays of decays and loadings are rows x components. The components are padded to whole packs, with loadings of 0.
"""

import numpy as np

from longseq.base.arrays import Floats, Integers
from longseq.core.kernels.compiled import exp, kernel
from longseq.core.kernels.lanes import LANES, broadcast, load_from, load_repeated, store_at

# A decay below exp(-30) becomes 0, before its products turn into slow subnormal numbers.
LARGEST_EXPONENT = 30.0
FASTEST = 1e150  # It stands for an infinite rate, and leaves rows that are 0 apart linked.


def decays_and_loadings(gaps: Floats, rates: Floats, kinds: Floats, mixture: Floats) -> tuple[Floats, Floats]:
    """The decays exp(-rate gap), which are 0 for a rate of NaN; and the loadings `kinds @ mixture`."""
    padding = -len(rates) % LANES
    rates = np.concatenate((np.minimum(rates, FASTEST), np.full(padding, np.nan)))
    return _decays(gaps, rates), kinds @ np.hstack((mixture, np.zeros((len(mixture), padding))))


@kernel
def _decays(gaps: Floats, rates: Floats) -> Floats:
    width, decays = len(rates), np.empty((len(gaps), len(rates)))
    for first in range(0, width, LANES):
        rate = load_from(rates, first)
        for j in range(len(gaps)):
            store_at(decays, j * width + first, rate * load_repeated(gaps, j))
    flat = decays.reshape(decays.size)
    for at in range(len(flat)):
        flat[at] = exp(-flat[at]) if flat[at] < LARGEST_EXPONENT else 0.0
    return decays


@kernel
def times_components(decay: Floats, loading: Floats, columns: Floats) -> Floats:
    """Rows x columns x components: K columns."""
    (rows, width), count = columns.shape, decay.shape[1]
    product = np.empty((rows, width, count))
    for first in range(0, count, LANES):
        for c in range(width):
            earlier = later = broadcast(0.0)
            for j in range(rows):
                term = load_from(loading, j * count + first) * load_repeated(columns, j * width + c)
                earlier = load_from(decay, j * count + first) * earlier + term
                store_at(product, (j * width + c) * count + first, earlier)
            for j in range(rows - 1, -1, -1):
                at, weight = (j * width + c) * count + first, load_from(loading, j * count + first)
                store_at(product, at, weight * (load_from(product, at) + later))
                later = load_from(decay, j * count + first) * (
                    later + weight * load_repeated(columns, j * width + c)
                )
    return product


@kernel
def traces_of_products(decay: Floats, loading: Floats, starts: Integers, used: int) -> Floats:
    """Runs x used x components: tr(K L) for the first `used` K. Entry by entry, K L is a kernel of the same kind."""
    count = decay.shape[1]
    traces = np.empty((len(starts) - 1, used, count))
    for run in range(len(traces)):
        for k in range(used):
            for first in range(0, count, LANES):
                earlier = total = broadcast(0.0)
                for j in range(starts[run], starts[run + 1]):
                    both = load_repeated(decay, j * count + k) * load_from(decay, j * count + first)
                    weight = load_repeated(loading, j * count + k) * load_from(loading, j * count + first)
                    following = both * earlier + weight
                    total, earlier = total + weight * (following + following - weight), following
                store_at(traces, (run * used + k) * count + first, total)
    return traces
