"""One model of the residuals for all subjects, with a variance for each time scale, fitted by moments.

A subject's standardised residuals have the covariance S = sum over k of theta_k K_k, as in `inference.time_scales`.
Many subjects make up for the efficiency of REML, which would take many passes. With U an orthonormal basis of the
subject's intercepts and varying columns, P = I - U U' and e = P r, the quadratic forms of one pass have

    E e'K_k e = sum over l of theta_l tr(K_k P K_l P)

so the estimate allows for what the subject's own slopes have taken out. Strata are taken to be independent.
"""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property
from itertools import pairwise
from typing import NamedTuple

import numpy as np

from longseq.base.arrays import Floats, Integers
from longseq.base.partitions import joined_arrays
from longseq.core.fitting.reml import LEAST_NOISE, nonnegative_solution
from longseq.core.inference.periods import Periods
from longseq.core.inference.time_scales import processes_of
from longseq.core.kernels.components import decays_and_loadings, times_components, traces_of_products
from longseq.core.kernels.moments import products
from longseq.core.panel.rows import Schedule
from longseq.core.panel.sequences import Sequences
from longseq.core.varying.stacks import pseudo_power, times_by_run

SPELLS_IN_A_SPAN = 3.0  # The slowest process fits so often into a long subject's span.
CHUNK_ROWS = 6144  # Each row has a work array for each component, so chunks are smaller than a fit's.
NO_VARIATION = (
    1e-12  # A direction of the design with a smaller share of the average sum of squares is left out of U.
)
LOUDEST = 3.0  # A subject counts as if its residuals had at most this many times the median variance.
REWEIGHTINGS = 3
LEAST_LEVEL = 1e-6  # No band is taken to have a smaller share of the loudest band's power.
RIDGE = 1e-9
SAME_COMPONENTS = 1e-6  # The data cannot tell components apart in a direction with a smaller eigenvalue.


class TimeBlocks(NamedTuple):
    """A block is one subject's rows in one period, and a cell is one sequence's rows in it."""

    cell_starts: Integers
    block_of_cell: Integers  # The blocks are numbered by subject, and then by period.
    subject: Integers  # This and the next are by block.
    period: Integers

    @staticmethod
    def of(periods: Periods, sequences: Sequences, subject_starts: Integers) -> "TimeBlocks":
        starts, period = periods.cells(sequences)
        subject = subject_starts.searchsorted(starts[:-1], "right") - 1
        if len(sequences) == len(subject_starts) - 1:
            return TimeBlocks(starts.copy(), np.arange(len(period)), subject, period.copy())
        keys, block = np.unique(subject * len(periods) + period, return_inverse=True)
        return TimeBlocks(starts.copy(), block, keys // len(periods), keys % len(periods))

    def sums(self, by_cell: Floats) -> Floats:
        if (np.diff(self.block_of_cell) == 1).all():  # Without strata, the cells are the blocks.
            return by_cell
        sums = np.zeros((len(self.subject), *by_cell.shape[1:]))
        np.add.at(sums, self.block_of_cell, by_cell)
        return sums


class Moments(NamedTuple):
    """The sums of the first pass. There are k components."""

    forms: Floats  # Subjects x residuals x k: e'K_k e.
    expectations: Floats  # Subjects x k x k: tr(K_k P K_l P).
    squares: Floats  # Subjects x residuals: e'e.
    of_scores: Floats  # Subjects x q x q x k: a'K_k a.
    of_blocks: Floats  # 1 x q x q x k: the same summed over the subjects, without any pair of rows in two short blocks.
    of_level: Floats  # 1 x k: the sum of the forms of the intercepts' columns.


@dataclass(frozen=True, eq=False)
class SerialPart:
    """Some subjects' rows in the order in which they were solved, and divided by their rough standard deviations."""

    sequences: Sequences
    firsts: Integers  # Subject i has the sequences `firsts[i]:firsts[i + 1]`.
    divisions: tuple[TimeBlocks, ...]  # The blocks of each are parts of those of the one before.
    intercept: Floats
    design: Floats
    residuals: Floats  # Rows x series: each column gets a model of its own.
    weights: Floats  # Rows x q: a subject's scores are a'r for these weights a.
    noises: list[Floats]  # Each kind of noise has this diagonal as its K.
    loading: Floats  # A process has K_jk = loading_j loading_k exp(-gap / scale).
    rates: Floats  # For each component 1 / scale. It is NaN for noise, and infinite for a process that links only ties.
    mean_squares: float  # The intercepts leave this sum of squares of the average subject's design.

    @cached_property
    def _subject_starts(self) -> Integers:
        return self.sequences.starts[self.firsts]

    @cached_property
    def basis_and_residuals(self) -> tuple[Floats, Floats]:
        """U and e. The first column of U holds each sequence's intercept, at unit length."""
        starts, subject_starts = self.sequences.starts, self._subject_starts
        level, design, residuals = less_intercepts(self.intercept, starts, self.design, self.residuals)
        squares, least = products(design, design, subject_starts), NO_VARIATION * self.mean_squares
        basis = times_by_run(design, pseudo_power(squares, -0.5, least), subject_starts)
        residuals -= times_by_run(basis, products(basis, residuals, subject_starts), subject_starts)
        return np.column_stack((level, basis)), residuals

    @property
    def _chunks(self) -> Iterator["_Chunk"]:
        starts = self._subject_starts
        cuts = np.searchsorted(starts, np.arange(0, starts[-1], CHUNK_ROWS))
        return (_Chunk(self, first, last) for first, last in pairwise(np.union1d(cuts, [len(starts) - 1])))

    @property
    def moments(self) -> Moments:
        return Moments(*joined_arrays(chunk.moments() for chunk in self._chunks))

    def block_scores(self, blocks: TimeBlocks) -> Floats:
        """Blocks x series x q: a'e over each block."""
        return blocks.sums(products(self.basis_and_residuals[1], self.weights, blocks.cell_starts))

    @property
    def pulls(self) -> Floats:
        """Each row's part of the t in a subject's error d (1 + t / 2), where d is its first order under a log link.

        t is twice the error of the intercept, plus a term in the design's skewness. For a yes-or-no covariate it is the
        relative error of the mean at the row's own value.
        """
        starts, basis = self._subject_starts, np.ascontiguousarray(self.basis_and_residuals[0][:, 1:])
        weight, leverage = np.square(self.intercept), np.einsum("jk,jk->j", basis, basis)
        skewness = products(basis, (leverage / self.intercept)[:, None], starts) * 3 / (basis.shape[1] + 2)
        of_intercept = np.repeat(2 / np.add.reduceat(weight, starts[:-1]), np.diff(starts)) * self.intercept
        return np.asarray((of_intercept + times_by_run(basis, skewness, starts)[:, 0]) * self.residuals[:, 0])

    def block_variances(self, theta: Floats) -> Iterator[Floats]:
        """For each of the `divisions`, blocks x q x q: the variances of the `block_scores`.

        With c = U'a_b they are a_b'P S P a_b = a_b'S a_b - 2 c'U'S a_b + c'U'S U c. The intercepts' part of c is taken
        cell by cell, since each sequence has its own.
        """
        of_basis, *by_division = joined_arrays(tuple(chunk.products_by_cell(theta)) for chunk in self._chunks)
        of_slopes, q = np.add.reduceat(of_basis[:, 1:, 1:], self.firsts[:-1]), self.weights.shape[1]
        for blocks, by_cell in zip(self.divisions, by_division, strict=True):
            on_moved, of_weights = by_cell[:, : 1 + q], by_cell[:, 1 + q :]
            on_basis = products(self.basis_and_residuals[0], self.weights, blocks.cell_starts)
            sequence = self.sequences.starts.searchsorted(blocks.cell_starts[:-1], "right") - 1
            on_level, on_slopes = on_basis[:, :1], blocks.sums(on_basis[:, 1:])
            of_level, mixed = of_basis[sequence, :1, :1], of_basis[sequence, 1:, :1]
            variances = blocks.sums(of_weights + on_level.mT * (of_level * on_level - 2 * on_moved[:, :1]))
            variances += on_slopes.mT @ (
                of_slopes[blocks.subject] @ on_slopes + 2 * blocks.sums(mixed * on_level - on_moved[:, 1:])
            )
            yield (variances + variances.mT) / 2


def less_intercepts(intercept: Floats, starts: Integers, *columns: Floats) -> tuple[Floats, ...]:
    """Each sequence's `intercept` at unit length, and what it leaves of the `columns`."""
    level = intercept[:, None]
    level = times_by_run(level, 1 / np.sqrt(products(level, level, starts)), starts)
    return level, *(
        values - times_by_run(level, products(level, values, starts), starts) for values in columns
    )


def rates_of(sequences: Schedule, noises: int) -> Floats:
    """The `rates` of so many kinds of noise, and of the processes that suit these sequences."""
    longest, scales = float(np.quantile(sequences.spans, 0.75)) / SPELLS_IN_A_SPAN, np.empty(0)
    if sequences.spans.any():  # Otherwise any process would be the intercept.
        scales = np.array([process.scale for process in processes_of(sequences, longest)])
    with np.errstate(divide="ignore"):
        return np.concatenate((np.full(noises, np.nan), 1 / scales))


@dataclass(frozen=True, eq=False)
class SerialModel:
    """What all the subjects show together."""

    moments: Moments
    lengths: Integers  # Each subject has so many rows.
    noises: int

    def estimate(self, series: int) -> tuple[Floats, Floats]:
        """theta, and subjects x k: about how far each subject moves it.

        The forms of slow processes dwarf the rest, and would decide which components are 0. So the forms are turned
        into bands, as differences of neighbouring scales that are blind to slower ones, and each band is weighted
        by its own fitted level.
        """
        moments, noises = self.moments, self.noises
        variances = moments.squares[:, series] / self.lengths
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
        size = np.sqrt(np.diag(spread).clip(RIDGE**2 * np.diag(spread).max()))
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
        # A component that ended at 0 might not have, so all count in how far a subject moves theta.
        normal = weighted @ design
        scale = np.sqrt(np.diag(normal).clip(1e-300))
        inverse = np.linalg.pinv(normal / np.outer(scale, scale), rcond=SAME_COMPONENTS) / np.outer(
            scale, scale
        )
        influence = (forms - moments.expectations @ theta) @ (inverse @ weighted @ bands).T
        return theta, influence - influence.mean(axis=0)


class _Chunk:
    """The rows of some subjects."""

    def __init__(self, model: SerialPart, first: int, last: int) -> None:
        self._firsts = model.firsts[first : last + 1] - model.firsts[first]
        self._sequences, rows = model.sequences.part(model.firsts[first], model.firsts[last])
        self._cell_starts = [
            starts[starts.searchsorted(rows.start) : starts.searchsorted(rows.stop) + 1] - rows.start
            for starts in (blocks.cell_starts for blocks in model.divisions)
        ]
        self._basis, self._residuals = (values[rows] for values in model.basis_and_residuals)
        self._weights, self._rates, self._kinds = (
            model.weights[rows],
            model.rates,
            np.array([*(np.sqrt(noise[rows]) for noise in model.noises), model.loading[rows]]).T,
        )
        self._gaps = self._sequences.gaps

    def _components(self, theta: Floats) -> tuple[Floats, Floats]:
        """The decays and the loadings of the components theta_k K_k that are not 0."""
        present, noises = np.flatnonzero(theta), self._kinds.shape[1] - 1
        mixture = np.eye(noises + 1)[:, present.clip(max=noises)] * np.sqrt(theta[present])
        return decays_and_loadings(self._gaps, self._rates[present], self._kinds, mixture)

    def moments(self) -> Moments:
        starts, count, width = self._sequences.starts, len(self._rates), self._basis.shape[1]
        decay, loading = self._components(np.ones(count))
        subject_starts, firsts = starts[self._firsts], self._firsts[:-1]

        def forms(values: Floats, runs: Integers, moved: Floats | None = None) -> Floats:
            """Runs x columns x columns x k: values' K_k values, where `moved` is K_k values."""
            moved = times_components(decay, loading, values) if moved is None else moved
            sums = products(values, moved.reshape(len(values), -1), runs)
            return sums.reshape(len(sums), values.shape[1], *moved.shape[1:])[..., :count]

        moved = times_components(decay, loading, self._basis)
        of_basis, flat = forms(self._basis, starts, moved), moved.reshape(-1, moved.shape[2])
        of_level, mixed = of_basis[:, 0, 0], of_basis[:, 0, 1:]
        of_slopes = np.add.reduceat(of_basis[:, 1:, 1:], firsts).reshape(len(firsts), -1, count)
        # tr(K P L P) = tr(K L) - 2 tr(U'K L U) + tr(U'K U U'L U)
        expectations = (
            traces_of_products(decay, loading, subject_starts, count)[..., :count]
            - 2 * products(flat, flat, subject_starts * width, symmetric=True)[:, :count, :count]
            + np.add.reduceat(of_level[:, :, None] * of_level[:, None] + 2 * mixed.mT @ mixed, firsts)
            + of_slopes.mT @ of_slopes
        )
        of_residuals = np.einsum("issk->isk", forms(self._residuals, subject_starts))
        of_scores = forms(self._weights, subject_starts)
        decay[self._cell_starts[-1][:-1]] = 0
        return Moments(
            forms=of_residuals,
            expectations=expectations,
            squares=np.add.reduceat(np.square(self._residuals), subject_starts[:-1]),
            of_scores=of_scores,
            of_blocks=forms(self._weights, starts[[0, -1]]),
            of_level=of_level.sum(axis=0, keepdims=True),
        )

    def products_by_cell(self, theta: Floats) -> list[Floats]:
        """U'S U by sequence; and for each division, by cell, U'S a above a'S a."""
        decay, loading = self._components(theta)

        def times_covariance(columns: Floats) -> Floats:
            by_component = times_components(decay, loading, columns).reshape(columns.size, -1)
            return np.asarray(by_component @ np.ones(decay.shape[1])).reshape(columns.shape)

        moved = times_covariance(self._basis)
        sums = [products(self._basis, moved, self._sequences.starts)]
        for cells in self._cell_starts:
            decay[cells[:-1]] = 0
            both = moved, times_covariance(self._weights)
            sums.append(np.concatenate([products(values, self._weights, cells) for values in both], axis=1))
        return sums
