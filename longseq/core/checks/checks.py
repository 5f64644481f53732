"""What the data say about the assumptions behind one fit. Each check runs once, whoever asks."""

from collections.abc import Collection
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from longseq.base.arrays import Flags, Floats, Integers
from longseq.base.notes import Note
from longseq.base.seeds import Seed
from longseq.core.checks.disagreement import Disagreement, difference_test, neighbour_test
from longseq.core.checks.heterogeneity import heterogeneity_notes
from longseq.core.checks.residuals import error_of_noise
from longseq.core.checks.shocks import HIGHEST_PRICE_OF_PERIODS, Shocks, check_shocks, residual_comovement
from longseq.core.fitting.fit import Fit
from longseq.core.inference.periods import Periods
from longseq.core.inference.sandwich import exceeds
from longseq.core.inference.two_way import TwoWayParts
from longseq.core.inference.units import IndependentUnits, independent_units
from longseq.core.inference.variance import Scores, Variance, quadratic
from longseq.core.panel.panel import Panel
from longseq.core.preliminary import Preliminary

# It is strict, since heavy tails scatter the ratio more than a chi-square would.
UNDERSTATED_SIGNIFICANCE = 0.001


@dataclass(frozen=True, eq=False)
class Checks:
    """The checks of one fit to the full data. Their arrays have an entry for each of `columns`."""

    scores: Scores
    preliminary: Preliminary
    confounders: Collection[str]
    # These are the checks of the independence fit. None means that this is it.
    of_independence: "Checks | None"

    @property
    def fit(self) -> Fit:
        return self.scores.fit

    @property
    def panel(self) -> Panel:
        return self.preliminary.panel

    @property
    def is_independence(self) -> bool:
        return self.of_independence is None

    @cached_property
    def columns(self) -> Integers:
        """The design's columns that stage one estimates."""
        return self.fit.sample.absorbed.columns(self.panel)

    @cached_property
    def contrasts(self) -> Floats:
        """The coefficients of `columns`, as contrasts of the fit's."""
        return self.fit.sample.absorbed.to_columns(self.panel)[self.columns]

    @cached_property
    def _tested_sets(self) -> list[Integers]:
        """What gets a test, as positions among `columns`: each alone, and those of a term together."""
        by_term: dict[str, list[int]] = {}
        for position, column in enumerate(self.columns):
            by_term.setdefault(self.panel.columns[column].term, []).append(position)
        together = [np.array(positions) for positions in by_term.values() if len(positions) > 1]
        return [*np.arange(len(self.columns))[:, None], *together]

    @cached_property
    def units(self) -> IndependentUnits:
        return independent_units(self.panel, self.fit.sample, self.preliminary.rules)

    @cached_property
    def reference_variance(self) -> Variance:
        """The variance that needs least of the working model."""
        return self.units.reference_variance(self.scores)

    @property
    def periods_are_costly(self) -> bool:
        """Whether a sandwich by period would cost some term much of its precision."""
        parts = TwoWayParts(self.scores, Periods.of_equal_rows(self.scores.schedule))
        return any(
            parts.price(self.contrasts[tested]) > HIGHEST_PRICE_OF_PERIODS for tested in self._tested_sets
        )

    @cached_property
    def shocks(self) -> Shocks | None:
        """Whether the subjects share shocks. None if there is nothing to check."""
        if not self.panel.has_time or not len(self.columns) or self.panel.is_single_series:
            return None
        # Time scales model only what all subjects share, and not the shocks that some share beside time effects.
        may_use_time_scales = self.preliminary.rules.time_scales and not self.fit.sample.absorbs_every_time
        tested_sets = self._tested_sets if may_use_time_scales else []
        return check_shocks(self.scores, self._comovement, self.contrasts, tested_sets)

    @cached_property
    def _comovement(self) -> float:
        """The z statistic of the independence fit's residuals, which all fits share."""
        if self.of_independence is not None:
            return self.of_independence._comovement
        return residual_comovement(self.fit)

    @cached_property
    def disagreement(self) -> Disagreement | None:
        """Whether the fit disagrees with one that assumes less. None if there is nothing to check."""
        if self.of_independence is None or not len(self.columns):
            return None
        fit, independence = self.fit, self.of_independence.fit
        diagonal = fit
        if fit.covariance.links_rows:
            diagonal = self.preliminary.with_same_variances(fit.sample.fixed_effects, fit.covariance)
        noisy_intercepts = self._has_noisy_intercepts(diagonal)
        safer = independence if noisy_intercepts else diagonal
        if safer is fit:
            return None

        # The centred coefficients are compared, and so an intercept at the means of the covariates.
        contrasts = np.eye(len(self.columns))
        equations, safer_equations = (
            self.units.equations(self.scores),
            self.units.equations(Scores(safer, Seed(0))),
        )
        difference = fit.coefficients - safer.coefficients
        model_based = quadratic(contrasts, np.linalg.inv(fit.expected.total))
        p_difference = difference_test(
            difference, equations.influence - safer_equations.influence, model_based
        )
        of_interest = np.array([name not in self.confounders for name in self.panel.named(self.columns)])

        p_neighbours = np.ones(len(self.columns))  # A subject-level column has no neighbours that differ.
        if len(within := np.flatnonzero(np.isin(self.columns, self.panel.observation_columns))):
            p_neighbours[within] = neighbour_test(fit, self.units, equations, within)
        se = self._variance_with_shocks.effective_ses(contrasts)
        if len(self.panel.varying_columns):  # A bias must be small beside a typical subject's error too.
            of_one_subject = np.sqrt(len(fit.score) * fit.scale * model_based)
            se = np.where(np.isin(self.columns, self.panel.varying_columns), np.fmin(se, of_one_subject), se)
        return Disagreement(
            columns=self.columns,
            noisy_intercepts=noisy_intercepts,
            p_neighbours=p_neighbours,
            p_difference=np.where(of_interest, np.minimum(p_difference * of_interest.sum(), 1), 1.0),
            difference=np.where(of_interest, np.abs(difference), 0.0),
            se=se,
            least_se=np.sqrt(fit.scale * model_based) / 2,
        )

    def _has_noisy_intercepts(self, diagonal: Fit) -> bool:
        """Whether intercepts are so poorly known that they bias the slopes, through a W that depends on the means."""
        least = self.fit.sample.absorbed.least_information_for_counts
        return self.panel.family.is_counts and bool(np.median(diagonal.expected.pivot) < least)

    @property
    def _variance_with_shocks(self) -> Variance:
        """The reference variance, or the one that allows for shared shocks if those make it too small."""
        shocks = self.shocks
        if self.units.suffers_from_shocks and shocks and shocks.variance and shocks.affected.any():
            return shocks.variance
        return self.reference_variance

    @cached_property
    def on_heterogeneity(self) -> tuple[Note, ...]:
        """A note if the subjects clearly differ in an effect, and the model could give each its own."""
        panel, sample = self.panel, self.fit.sample
        could_vary = sample.fixed_effects and not panel.is_single_series and not panel.has_time_effects
        if not could_vary or len(panel.varying_columns) or not self.preliminary.rules.says_subjects_differ:
            return ()
        return tuple(heterogeneity_notes(panel, self.scores, self.confounders))

    @property
    def se_ratio_to_independence(self) -> float:
        """For a diagonal covariance, the standard error of a covariate of noise over that under independence."""
        if self.of_independence is None or self.fit.covariance.links_rows:
            return 1.0
        return error_of_noise(self.fit) / error_of_noise(self.of_independence.fit)

    def understated(self, claimed: Variance) -> Flags:
        """The columns on which the independent units differ by too much for a variance that ignores them."""
        between_units = self.units.variance_to_check(claimed, self.reference_variance, self.scores)
        return exceeds(between_units, claimed, self.contrasts, UNDERSTATED_SIGNIFICANCE)
