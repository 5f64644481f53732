"""One model of the residuals for all subjects, with a variance for each time scale, fitted by moments.

A subject's standardised residuals have the covariance S = sum over k of theta_k K_k, as in `inference.time_scales`.
Many subjects make up for the efficiency of REML, which would take many passes. With U an orthonormal basis of the
subject's intercepts and varying columns, P = I - U U' and e = P r, the quadratic forms of one pass have

    E e'K_k e = sum over l of theta_l tr(K_k P K_l P)

so the estimate allows for what the subject's own slopes have taken out. Strata are taken to be independent.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from itertools import pairwise
from typing import NamedTuple

import numpy as np

from longseq.base.arrays import Floats, Integers
from longseq.base.parallel import Map
from longseq.core.fitting.reml import LEAST_NOISE, nonnegative_solution
from longseq.core.inference.time_scales import processes_of
from longseq.core.kernels.compiled import exp, kernel
from longseq.core.kernels.moments import products
from longseq.core.panel.sequences import Sequences
from longseq.core.varying.stacks import pseudo_power, times_by_run

SPELLS_IN_A_SPAN = 3.0  # The slowest process fits so often into a long subject's span.
CHUNK_ROWS = 4096  # Each row has a work array for each component, so chunks are smaller than a fit's.
NO_VARIATION = (
    1e-12  # A direction of the design with a smaller share of the average sum of squares is left out of U.
)
LOUDEST = 3.0  # A subject counts as if its residuals had at most this many times the median variance.
REWEIGHTINGS = 3
LEAST_LEVEL = 1e-6  # No band is taken to have a smaller share of the loudest band's power.
RIDGE = 1e-9


class Moments(NamedTuple):
    """The sums of the first pass. There are k components."""

    forms: Floats  # Subjects x residuals x k: e'K_k e.
    expectations: Floats  # Subjects x k x k: tr(K_k P K_l P).
    squares: Floats  # Subjects x residuals: e'e.
    of_scores: Floats  # Subjects x q x q x k: a'K_k a.
    of_blocks: (
        Floats  # 1 x q x q x k: the same summed over the subjects, without any pair of rows in two blocks.
    )
    of_level: Floats  # 1 x k: the sum of the forms of the intercepts' columns.


@dataclass(frozen=True, eq=False)
class SerialModel:
    """Rows are in the order in which the fit was solved, and are divided by their rough standard deviations."""

    sequences: Sequences
    firsts: Integers  # Subject i has the sequences `firsts[i]:firsts[i + 1]`.
    cell_starts: Integers  # A cell is one sequence's rows in one block of time.
    block_of_cell: Integers  # The subjects' blocks are numbered together, in the order of the subjects.
    intercept: Floats
    design: Floats
    residuals: Floats  # Rows x series: each column gets a model of its own.
    weights: Floats  # Rows x q: a subject's scores are a'r for these weights a.
    noises: Floats  # Rows x kinds of noise: the diagonals of their K.
    loading: Floats  # A process has K_jk = loading_j loading_k exp(-gap / scale).
    threads: Map

    @cached_property
    def _rates(self) -> Floats:
        """1 / scale for each process, which is infinite for the one that links only tied times."""
        longest = float(np.quantile(self.sequences.spans, 0.75)) / SPELLS_IN_A_SPAN
        return np.array(
            [
                1 / process.scale if process.scale else np.inf
                for process in processes_of(self.sequences, longest)
            ]
        )

    @cached_property
    def _columns(self) -> Floats:
        """[U, a, e]. The first column of U holds each sequence's intercept, at unit length."""
        starts, subject_starts = self.sequences.starts, self.sequences.starts[self.firsts]
        lengths = np.sqrt(np.add.reduceat(np.square(self.intercept), starts[:-1]))
        level = (self.intercept / np.repeat(lengths, self.sequences.lengths))[:, None]
        design, residuals = (
            values - times_by_run(level, products(level, values, starts), starts)
            for values in (self.design, self.residuals)
        )
        squares = products(design, design, subject_starts)
        least = NO_VARIATION * float(np.trace(squares.mean(axis=0)))
        basis = times_by_run(design, pseudo_power(squares, -0.5, least), subject_starts)
        residuals -= times_by_run(basis, products(basis, residuals, subject_starts), subject_starts)
        return np.hstack((level, basis, self.weights, residuals))

    @cached_property
    def _chunks(self) -> list["_Chunk"]:
        starts = self.sequences.starts[self.firsts]
        cuts = np.unique(
            np.append(np.searchsorted(starts, np.arange(0, starts[-1], CHUNK_ROWS)), len(starts) - 1)
        )
        return [_Chunk(self, first, last) for first, last in pairwise(cuts)]

    @cached_property
    def moments(self) -> Moments:
        self._columns, self._rates  # noqa: B018  The threads would each work these out.
        parts = self.threads(_Chunk.moments, self._chunks)
        return Moments(*map(np.concatenate, zip(*parts, strict=True)))

    def block_scores(self, series: int) -> Floats:
        """Blocks x q: a'e over each block."""
        q = self.weights.shape[1]
        residual = self._columns[:, [1 + 2 * q + series]]
        blocks = self.block_of_cell, int(self.block_of_cell.max()) + 1
        return products(np.ascontiguousarray(residual), self.weights, self.cell_starts, groups=blocks)[:, 0]

    def block_variances(self, theta: Floats) -> Floats:
        """Blocks x q x q: the variances of the `block_scores`, a_b'P S P a_b."""
        return np.concatenate(self.threads(lambda chunk: chunk.block_variances(theta), self._chunks))

    def estimate(self, series: int) -> tuple[Floats, Floats]:
        """theta, and subjects x k: about how far each subject moves it.

        The forms of slow processes dwarf the rest, and would decide which components are 0. So the forms are turned
        into bands, as differences of neighbouring scales that are blind to slower ones, and each band is weighted
        by its own fitted level.
        """
        moments, noises = self.moments, self.noises.shape[1]
        variances = moments.squares[:, series] / np.diff(self.sequences.starts[self.firsts])
        loudness = np.maximum(variances / (LOUDEST * np.median(variances) or 1.0), 1)
        forms, expectation = moments.forms[:, series] / loudness[:, None], moments.expectations.sum(axis=0)
        count = len(expectation)
        bands = np.eye(count)
        for k in range(count):
            if (slower := max(k + 1, noises)) < count:
                bands[k, slower] = -1
        bands /= moments.of_level.sum(axis=0)
        design, observed, spread = (
            bands @ expectation,
            bands @ forms.sum(axis=0),
            bands @ expectation @ bands.T,
        )
        size = np.sqrt(np.diag(spread).clip(1e-300))
        precision = np.linalg.inv(spread / np.outer(size, size) + RIDGE * np.eye(count)) / np.outer(
            size, size
        )
        white = np.where(np.arange(count) < noises, 1 / noises, 0.0)
        least = white * LEAST_NOISE * max(float(np.mean(variances / loudness)), 1e-200)
        level = np.ones(count)
        for _ in range(REWEIGHTINGS):
            weighted = design.T @ (precision / np.outer(level, level))
            theta = least + nonnegative_solution(weighted @ design, weighted @ (observed - design @ least))
            # Noise gives a band this much, and a band that noise hardly reaches is measured by its spread instead.
            level = np.abs(design @ theta) / np.maximum(design @ white, size)
            level = (level / level.max()).clip(LEAST_LEVEL)
        present = np.flatnonzero(theta > 2 * least)
        misfit, influence = forms - moments.expectations @ theta, np.zeros(forms.shape)
        normal = (weighted @ design)[np.ix_(present, present)]
        scale = np.sqrt(np.diag(normal))
        influence[:, present] = (
            misfit
            @ (weighted[present] @ bands).T
            / scale
            @ np.linalg.pinv(normal / np.outer(scale, scale))
            / scale
        )
        return theta, influence - influence.mean(axis=0)


class _Chunk:
    """The rows of some subjects."""

    def __init__(self, model: SerialModel, first: int, last: int) -> None:
        self._model, self._q = model, model.weights.shape[1]
        self._firsts = model.firsts[first : last + 1] - model.firsts[first]
        self._sequences, self._rows = model.sequences.part(model.firsts[first], model.firsts[last])
        first_cell, last_cell = model.cell_starts.searchsorted([self._rows.start, self._rows.stop])
        self._cell_starts = model.cell_starts[first_cell : last_cell + 1] - self._rows.start
        self._block_of_cell = model.block_of_cell[first_cell:last_cell]

    def _components(self, kept: Sequence[int] | Integers) -> tuple[Floats, Floats]:
        """Rows x components: each one's decay since the row before, and its loading."""
        model, rows = self._model, self._rows
        return _decays_and_loadings(
            self._sequences.gaps, model._rates, model.noises[rows], model.loading[rows], np.asarray(kept)
        )

    def _within_cells(self, decay: Floats) -> Floats:
        decay[self._cell_starts[:-1]] = 0
        return decay

    def moments(self) -> Moments:
        model, q, starts = self._model, self._q, self._sequences.starts
        columns, count = model._columns[self._rows], model.noises.shape[1] + len(model._rates)
        decay, loading = self._components(range(count))
        subject_starts, firsts = starts[self._firsts], self._firsts[:-1]

        def forms(values: Floats, runs: Integers) -> tuple[Floats, Floats]:
            """Runs x columns x columns x k: values' K_k values; and rows x columns x k: K_k values."""
            values = np.ascontiguousarray(values)
            moved = _times_kernels(decay, loading, values)
            sums = products(values, moved.reshape(len(values), -1), runs)
            return sums.reshape(len(sums), values.shape[1], *moved.shape[1:]), moved

        of_basis, moved = forms(columns[:, : 1 + q], starts)
        flat = moved.reshape(-1, count)
        of_level, mixed, of_slopes = (
            of_basis[:, 0, 0],
            of_basis[:, 0, 1:],
            np.add.reduceat(of_basis[:, 1:, 1:], firsts),
        )
        # tr(K P L P) = tr(K L) - 2 tr(U'K L U) + tr(U'K U U'L U)
        expectations = (
            _traces(decay, loading, subject_starts)
            - 2 * products(flat, flat, subject_starts * (1 + q), symmetric=True)
            + np.add.reduceat(of_level[:, :, None] * of_level[:, None] + 2 * mixed.mT @ mixed, firsts)
            + np.einsum("iabk,iabl->ikl", of_slopes, of_slopes)
        )
        weights, residuals = columns[:, 1 + q : 1 + 2 * q], columns[:, 1 + 2 * q :]
        of_residuals = np.einsum("issk->isk", forms(residuals, subject_starts)[0])
        of_scores = forms(weights, subject_starts)[0]
        self._within_cells(decay)
        return Moments(
            forms=of_residuals,
            expectations=expectations,
            squares=np.add.reduceat(np.square(residuals), subject_starts[:-1]),
            of_scores=of_scores,
            of_blocks=forms(weights, starts[[0, -1]])[0],
            of_level=of_level.sum(axis=0, keepdims=True),
        )

    def block_variances(self, theta: Floats) -> Floats:
        """With c = U'a_b, a_b'P S P a_b = a_b'S a_b - 2 c'U'S a_b + c'U'S U c.

        The intercepts' part of c is taken cell by cell, since each sequence has its own.
        """
        q, starts, cells = self._q, self._sequences.starts, self._cell_starts
        columns, present = self._model._columns[self._rows], np.flatnonzero(theta)
        basis, weights = np.ascontiguousarray(columns[:, : 1 + q]), self._model.weights[self._rows]
        decay, loading = self._components(present)
        loading *= np.sqrt(theta[present])
        moved = _times_kernels(decay, loading, basis) @ np.ones(len(present))
        within = _times_kernels(self._within_cells(decay), loading, weights) @ np.ones(len(present))
        on_basis, on_moved = products(basis, weights, cells), products(moved, weights, cells)
        of_basis = products(basis, moved, starts)

        block = self._block_of_cell - self._block_of_cell.min()
        sequence = np.searchsorted(starts, cells[:-1], side="right") - 1
        subject = np.zeros(int(block.max()) + 1, np.int64)
        subject[block] = np.searchsorted(self._firsts, sequence, side="right") - 1

        def by_block(values: Floats) -> Floats:
            sums = np.zeros((len(subject), *values.shape[1:]))
            np.add.at(sums, block, values)
            return sums

        on_level, on_slopes = on_basis[:, :1], by_block(on_basis[:, 1:])
        of_level, mixed = of_basis[sequence, :1, :1], of_basis[sequence, 1:, :1]
        of_slopes = np.add.reduceat(of_basis[:, 1:, 1:], self._firsts[:-1])[subject]
        variances = by_block(
            products(weights, within, cells) + on_level.mT @ (of_level * on_level - 2 * on_moved[:, :1])
        ) + on_slopes.mT @ (of_slopes @ on_slopes + 2 * by_block(mixed @ on_level - on_moved[:, 1:]))
        return np.asarray(variances + variances.mT) / 2


@kernel
def _decays_and_loadings(
    gaps: Floats, rates: Floats, noises: Floats, loading: Floats, kept: Integers
) -> tuple[Floats, Floats]:
    decays, loadings, work = (
        np.empty((len(gaps), len(kept))),
        np.empty((len(gaps), len(kept))),
        np.empty(len(gaps)),
    )
    for position, component in enumerate(kept):
        if component < noises.shape[1]:
            for j in range(len(gaps)):
                decays[j, position], loadings[j, position] = 0.0, np.sqrt(noises[j, component])
            continue
        rate = min(rates[component - noises.shape[1]], 1e300)
        for j in range(len(gaps)):
            # A decay that is next to nothing becomes 0, before its products turn into slow subnormal numbers.
            work[j] = exp(-rate * gaps[j]) if rate * gaps[j] < 30 else 0.0
        for j in range(len(gaps)):
            decays[j, position], loadings[j, position] = work[j], loading[j]
    return decays, loadings


@kernel
def _times_kernels(decay: Floats, loading: Floats, columns: Floats) -> Floats:
    """Rows x columns x k: K_k columns, where K_jk = loading_j loading_k decay_(k+1) ... decay_j."""
    (rows, width), count = columns.shape, decay.shape[1]
    product, earlier, later = (
        np.empty((rows, width, count)),
        np.zeros((width, count)),
        np.zeros((width, count)),
    )
    for j in range(rows):
        for c in range(width):
            for k in range(count):
                earlier[c, k] = decay[j, k] * earlier[c, k] + loading[j, k] * columns[j, c]
                product[j, c, k] = earlier[c, k]
    for back in range(rows):
        j = np.uint64(rows - 1 - back)
        for c in range(width):
            for k in range(count):
                product[j, c, k] = loading[j, k] * (product[j, c, k] + later[c, k])
                later[c, k] = decay[j, k] * (later[c, k] + loading[j, k] * columns[j, c])
    return product


@kernel
def _traces(decay: Floats, loading: Floats, starts: Integers) -> Floats:
    """Runs x k x k: tr(K_k K_l). The product of two such kernels, entry by entry, is another."""
    count = decay.shape[1]
    traces, earlier = np.zeros((len(starts) - 1, count, count)), np.zeros((count, count))
    for run in range(len(traces)):
        for j in range(np.uint64(starts[run]), np.uint64(starts[run + 1])):
            for k in range(count):
                for m in range(k + 1):
                    carried, weight = decay[j, k] * decay[j, m] * earlier[k, m], loading[j, k] * loading[j, m]
                    traces[run, k, m] += weight * (weight + 2 * carried)
                    earlier[k, m] = carried + weight
        for k in range(count):
            for m in range(k):
                traces[run, m, k] = traces[run, k, m]
    return traces
