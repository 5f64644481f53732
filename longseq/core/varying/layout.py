"""Which of the slopes vary between subjects, which are moderators of those, and which are common."""

from dataclasses import dataclass
from itertools import pairwise

import numpy as np

from longseq.base.arrays import Flags, Floats, Integers
from longseq.base.notes import InputError
from longseq.base.quoting import quote_all
from longseq.core.fitting.fit import Fit
from longseq.core.panel.intercepts import column_rms
from longseq.core.panel.panel import Panel
from longseq.core.panel.part import Part
from longseq.core.varying.stacks import pseudo_power

# A subject says nothing about a direction in which it has less than this share of the average subject's information.
NO_INFORMATION = 1e-9
EXPLAINED = 1e-8  # A column is explained by others if they leave a smaller share of its information.


@dataclass(frozen=True, eq=False)
class Layout:
    """Each array of integers holds positions among the fit's slopes. There are q varying columns."""

    varying: Integers
    moderators: Integers
    common: Integers
    # Subjects x q x (q + moderators): it takes the slopes of `of_means` to those that each subject is expected to have.
    to_subjects: Floats
    has_moderators: (
        Flags  # A subject's values of the moderators do not show if its varying columns are all 0.
    )

    @property
    def of_means(self) -> Integers:
        """The slopes that the second stage estimates."""
        return np.concatenate((self.varying, self.moderators))

    @property
    def fitted(self) -> Integers:
        """The columns in a subject's own equations."""
        return np.concatenate((self.varying, self.common))

    @staticmethod
    def of(panel: Panel, fit: Fit, columns: Integers) -> "Layout":
        """For these columns of the design, from a fit with fixed effects. It covers all the panel's subjects."""
        varying = np.flatnonzero(np.isin(panel.observation_columns, columns))
        others = np.setdiff1d(np.arange(len(fit.coefficients)), varying)
        information = fit.expected.blocks.whole
        size = np.sqrt(np.diag(fit.expected.total) / len(information))
        scaled = information / np.outer(size, size)
        cross = scaled[:, varying[:, None], others]
        explained = pseudo_power(scaled[:, varying[:, None], varying], -1, NO_INFORMATION) @ cross
        left = scaled[:, others[:, None], others].sum(axis=0) - np.einsum("iqa,iqb->ab", cross, explained)
        left /= len(information)
        is_moderator = np.diag(left) < EXPLAINED
        common, moderators = others[~is_moderator], others[is_moderator]
        values, vectors = np.linalg.eigh(left[np.ix_(~is_moderator, ~is_moderator)])
        if len(values) and values[0] < EXPLAINED:
            involved = common[np.abs(vectors[:, 0]) > 0.01 * np.abs(vectors[:, 0]).max()]
            raise InputError(
                f"The terms {quote_all(panel.named(panel.observation_columns[involved]))} add up to a multiple of the "
                "varying terms in each subject, so their effects cannot be told from the subjects' own. Remove one, "
                "or write it as an interaction of a varying term with a subject-level column."
            )
        factors, has_moderators = _moderator_values(panel, varying, moderators)
        identity = np.broadcast_to(np.eye(len(varying)), (len(factors), len(varying), len(varying)))
        return Layout(
            varying, moderators, common, np.concatenate((identity, factors), axis=2), has_moderators
        )


def _moderator_values(panel: Panel, varying: Integers, moderators: Integers) -> tuple[Floats, Flags]:
    """Subjects x q x moderators: each moderator as a combination of the varying columns; and where that is known."""
    subjects = len(panel.lengths)
    if not len(moderators):
        return np.empty((subjects, len(varying), 0)), np.ones(subjects, dtype=bool)
    columns = np.concatenate((varying, moderators))
    size = column_rms(panel.rows)[varying]

    def of_subject(values: Floats, means: Floats) -> tuple[Floats, bool]:
        factor, _, rank, _ = np.linalg.lstsq(
            values[:, : len(size)] / size, values[:, len(size) :], rcond=1e-7
        )
        if rank < len(size):  # The columns' means show a moderator even where nothing moves.
            values = values + means
            factor, _, rank, _ = np.linalg.lstsq(
                values[:, : len(size)] / size, values[:, len(size) :], rcond=1e-7
            )
        return factor / size[:, None], bool(rank == len(size))

    def of_part(part: Part, means: Floats) -> tuple[np.ndarray, ...]:
        values = (part.design[start:stop, columns] for start, stop in pairwise(part.starts))
        return tuple(map(np.array, zip(*map(of_subject, values, means), strict=True)))

    factors, is_known = panel.rows.joined(of_part, panel.covariate_means[:, columns])
    # The subject-level columns tell the rest, if they give the other subjects' values exactly.
    design, flat = panel.subject_design, factors.reshape(subjects, -1)
    if is_known.any() and not is_known.all() and np.linalg.matrix_rank(design[is_known]) == design.shape[1]:
        predicted = design @ np.linalg.lstsq(design[is_known], flat[is_known])[0]
        if np.abs(predicted - flat)[is_known].max() <= EXPLAINED * np.abs(flat[is_known]).max():
            flat[~is_known], is_known[:] = predicted[~is_known], True
    return factors, is_known
