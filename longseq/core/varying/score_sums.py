"""The passes over the rows that the variances of the subjects' scores need."""

from dataclasses import dataclass
from functools import partial
from typing import NamedTuple

import numpy as np

from longseq.base.arrays import Floats, Integers
from longseq.base.partitions import Arrays, Partitions, joined_arrays
from longseq.core.fitting.fit import Fit
from longseq.core.fitting.fit_part import FitPart
from longseq.core.fitting.variance_function import VarianceFunction
from longseq.core.inference.periods import Periods
from longseq.core.inference.residual_rows import BLOCKS_FACTOR, ResidualPart, ResidualRows
from longseq.core.kernels.moments import sums_by
from longseq.core.panel.rows import Schedule
from longseq.core.panel.sequences import Sequences
from longseq.core.varying.serial_model import (
    Moments,
    SerialModel,
    SerialPart,
    TimeBlocks,
    less_intercepts,
    rates_of,
)
from longseq.core.varying.stacks import times_by_run

# All subjects together have about so many long blocks, and a typical one has from the fewest to the most.
LONG_BLOCKS, FEWEST_LONG, MOST_LONG = 80, 4, 8
NEGLIGIBLE = 1e-12


class BlockSums(NamedTuple):
    """By block, which is one subject's rows in one period. The blocks go by subject, and then by period."""

    subject: Integers
    period: Integers
    scores: Floats  # Blocks x series x q.
    pulls: Floats


@dataclass(frozen=True, eq=False)
class ScoreSums:
    serial: SerialModel
    divisions: tuple[BlockSums, BlockSums]  # These are the long blocks and the short ones.
    # For each subject, one over the number of events that decide its slopes: the kurtosis of a Poisson score.
    rarity: Floats
    parts: Partitions[SerialPart]

    def block_variances(self, theta: Floats) -> Arrays:
        """For each of the `divisions`, the variances that the serial model gives the blocks' scores at `theta`."""
        return self.parts.joined(lambda part: tuple(part.block_variances(theta)))


@dataclass(frozen=True, eq=False)
class _Weighted:
    """A part's rows as they were solved, each divided by its rough standard deviation."""

    sequences: Sequences
    firsts: Integers
    divisions: tuple[TimeBlocks, ...]
    intercept: Floats
    design: Floats
    residual: Floats
    weights: Floats
    noises: list[Floats]
    loading: Floats
    rarity: Floats  # This is by subject.


def score_sums(fit: Fit, inverse_roots: Floats, *, shares_shocks: bool) -> ScoreSums:
    """From a fit whose design is the varying columns alone, and each subject's H^-1/2."""
    rows, (function, weights_are_precisions) = fit.sample.rows, ResidualRows(fit).variance_function
    periods = _long_and_short(rows.schedule)
    weigh = partial(_weighted, function, weights_are_precisions, periods)
    weighted, sizes = fit.parts.derived(weigh, *rows.by_part(inverse_roots)).kept_with(_sizes)
    loading_squares, design_squares, rarity = joined_arrays(sizes)
    shocks = _Shocks.of(weighted, periods[1], Periods.single_times(rows.schedule)) if shares_shocks else None
    rates = rates_of(fit.as_solved.sample.schedule, 2 if function.has_two_parts else 1)
    loading_rms, mean_squares = np.sqrt(loading_squares.sum() / len(rows)), design_squares.sum() / len(rarity)

    def serial_part(part: _Weighted) -> SerialPart:
        return SerialPart(
            sequences=part.sequences,
            firsts=part.firsts,
            divisions=part.divisions,
            intercept=part.intercept,
            design=part.design,
            residuals=np.column_stack(
                [part.residual, *([] if shocks is None else [shocks.taken_from(part)])]
            ),
            weights=part.weights,
            noises=part.noises,
            loading=part.loading / loading_rms,
            rates=rates,
            mean_squares=mean_squares,
        )

    parts = weighted.derived(serial_part)
    if fit.keeps_parts:
        parts = parts.kept()
    moments, long, short = zip(*parts.map(_first_pass, rows.bounds[:-1].tolist()), strict=True)
    serial = SerialModel(Moments(*joined_arrays(moments)), rows.lengths, int(np.isnan(rates).sum()))
    return ScoreSums(
        serial, (BlockSums(*joined_arrays(long)), BlockSums(*joined_arrays(short))), rarity, parts
    )


def _long_and_short(subjects: Schedule) -> tuple[Periods, Periods]:
    """All subjects have the same periods. Those seen in a part of the time only still get their number of blocks."""
    times, (firsts, lasts) = subjects.times, subjects.ends
    covered = times.count_below(lasts, inclusive=True) - times.count_below(firsts)
    count = BLOCKS_FACTOR * np.sqrt(subjects.usual_length)
    short = Periods.of_equal_rows(subjects, round(count * len(times) / np.median(covered)))
    long_count = np.clip(LONG_BLOCKS / len(subjects), FEWEST_LONG, MOST_LONG)
    return Periods(short.firsts[:: max(int(np.ceil(count / long_count)), 1)]), short


def _weighted(
    function: VarianceFunction,
    weights_are_precisions: bool,
    periods: tuple[Periods, Periods],
    fit: FitPart,
    inverse_roots: Floats,
) -> _Weighted:
    part, rows = fit.part, ResidualPart(function, weights_are_precisions, None, fit.as_solved)
    sd, sequences = np.sqrt(rows.variance), fit.as_solved.sequences
    weights = times_by_run(fit.as_solved.solved_design(), inverse_roots, part.starts) * sd[:, None]
    rarity = np.zeros(len(part.sequences))
    if rows.events is not None:
        squares = np.einsum("jk,jk->j", weights, weights)
        variances = squares / (rows.variance * rows.events)
        rarity = part.sums(np.square(variances) / rows.events) / np.square(
            part.sums(squares).clip(NEGLIGIBLE)
        )
    return _Weighted(
        sequences=sequences,
        firsts=np.arange(len(sequences) + 1) if part.split is None else part.split.firsts,
        divisions=tuple(TimeBlocks.of(each, sequences, part.starts) for each in periods),
        intercept=1 / sd,
        design=part.as_solved.design / sd[:, None],
        residual=rows.residual / sd,
        weights=weights,
        noises=rows.noises,
        loading=rows.loading / sd,
        rarity=rarity,
    )


def _sizes(part: _Weighted) -> Arrays:
    """The sums of squares of the loadings and of what the intercepts leave of the design; and the rarity."""
    _, design = less_intercepts(part.intercept, part.sequences.starts, part.design)
    return np.array([part.loading @ part.loading]), np.array([np.vdot(design, design)]), part.rarity


def _first_pass(part: SerialPart, first_subject: int) -> tuple[Moments, BlockSums, BlockSums]:
    pulls = part.pulls
    long, short = (
        BlockSums(
            first_subject + blocks.subject,
            blocks.period,
            part.block_scores(blocks),
            blocks.sums(np.add.reduceat(pulls, blocks.cell_starts[:-1])),
        )
        for blocks in part.divisions
    )
    return part.moments, long, short


class _Shocks(NamedTuple):
    """As much of the shock at each time as drops out of a comparison between subjects."""

    times: Periods
    sizes: Floats

    @staticmethod
    def of(parts: Partitions[_Weighted], periods: Periods, times: Periods) -> "_Shocks":
        """If the subjects' weights have the correlation rho, a share rho of the shocks' variance drops out."""

        def sums_of(part: _Weighted) -> Arrays:
            blocks, time = part.divisions[1], times.of_rows(part.sequences.time)
            by_block = blocks.sums(
                np.add.reduceat(part.weights * part.intercept[:, None], blocks.cell_starts[:-1])
            )
            by_period = np.column_stack((np.ones(len(by_block)), np.square(by_block).sum(axis=1), by_block))
            by_time = part.loading[:, None] * np.column_stack((part.residual, part.loading))
            return sums_by(blocks.period, by_period, len(periods)), sums_by(time, by_time, len(times))

        by_period, by_time = parts.total(sums_of)
        present, alone = by_period[:, :2].T
        products = np.square(by_period[:, 2:]).sum() - alone.sum()
        rho = float(np.clip(products / max(alone @ (present - 1), NEGLIGIBLE), 0, 1))
        return _Shocks(times, (1 - np.sqrt(1 - rho)) * by_time[:, 0] / by_time[:, 1])

    def taken_from(self, part: _Weighted) -> Floats:
        return np.asarray(part.residual - part.loading * self.sizes[self.times.of_rows(part.sequences.time)])
