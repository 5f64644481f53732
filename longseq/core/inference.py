"""From the two stages to estimates, intervals and tests of any combination of the design's columns."""

from dataclasses import dataclass
from functools import cached_property
from typing import Literal

import numpy as np
from scipy import special

from longseq.arrays import Floats
from longseq.core.fit import Fit
from longseq.core.panel import Panel
from longseq.core.sample import pooled_origin
from longseq.core.sandwich import Leverage
from longseq.core.stage_two import StageTwo
from longseq.core.variance import Variance

LONE_SHARE = 1e-3  # of a contrast's model-based variance, that one subject alone accounts for
VANISHING = 1e-14  # of the model-based variance: anything smaller is rounding error

Withheld = Literal["single_subject_term", "negative_variance", "no_variance"]


@dataclass(frozen=True)
class Contrast:
    """`se` and `df` are NaN when no honest interval exists, and `withheld` then says why."""

    estimate: float
    se: float
    df: float
    withheld: Withheld | None = None

    def interval(self, confidence: float) -> tuple[float, float]:
        half_width = self.se * special.stdtrit(self.df, (1 + confidence) / 2)
        return float(self.estimate - half_width), float(self.estimate + half_width)

    @property
    def p_value(self) -> float:
        return float(2 * special.stdtr(self.df, -abs(self.estimate) / self.se))


@dataclass(frozen=True, eq=False)
class Inference:
    """Weights run over all columns of the design, in the order of `panel.names`."""

    panel: Panel
    fit: Fit  # to the full data
    slopes: Floats  # stage one's coefficients: the fit's, or the mean over resampling draws
    variance: Variance  # of `slopes`
    stage_two: StageTwo | None

    @cached_property
    def to_columns(self) -> Floats:
        """columns x p: what stage one's coefficients contribute to those of the uncentred design."""
        panel, identity = self.panel, np.eye(len(self.panel.names))
        if self.stage_two is not None:
            return identity[:, panel.observation_columns]
        if panel.intercept is not None:
            identity[panel.subject_columns[panel.intercept]] -= pooled_origin(panel)
        return identity

    @cached_property
    def coefficients(self) -> Floats:
        coefficients = self.to_columns @ self.slopes
        if self.stage_two is not None:
            coefficients[self.panel.subject_columns] = self.stage_two.coefficients
        return coefficients

    @cached_property
    def terms(self) -> tuple[Contrast, ...]:
        return tuple(self.contrast(weights) for weights in np.eye(len(self.panel.names)))

    def contrast(self, weights: Floats, *, both_stages: bool = False) -> Contrast:
        """`both_stages` counts the slopes' error even where their weights are 0, as a prediction must."""
        estimate, on_slopes = float(weights @ self.coefficients), weights @ self.to_columns
        second, on_subjects = self.stage_two, weights[self.panel.subject_columns]
        if second is None or not on_subjects.any():
            return self._stage_one(estimate, on_slopes)
        if second.df == 0:
            return Contrast(estimate, np.nan, np.nan, "no_variance")
        if not (both_stages or on_slopes.any()) or not len(on_slopes):
            variance = float(on_subjects @ second.variance @ on_subjects)
            if not second.sigma_b2 > 1e-24 and not variance > 1e-24 * estimate**2:
                return Contrast(estimate, np.nan, np.nan, "no_variance")
            return Contrast(estimate, float(np.sqrt(variance)), second.df)
        own = float(on_subjects @ second.own_variance @ on_subjects)
        on_slopes = on_slopes - on_subjects @ second.loading
        first = self._stage_one(estimate, on_slopes) if on_slopes.any() else Contrast(estimate, 0.0, np.inf)
        if first.withheld:
            return first
        variance = own + first.se**2
        df = variance**2 / (own**2 / second.df + first.se**4 / first.df)  # Welch-Satterthwaite
        return Contrast(estimate, float(np.sqrt(variance)), df)

    def _stage_one(self, estimate: float, weights: Floats) -> Contrast:
        variance = float(weights @ self.variance.matrix @ weights)
        modelled = float(np.square(self._leverage.inverse_root @ weights).sum())
        if (
            self.variance.clusters is not None
            and np.square(self._lone @ weights).sum() > LONE_SHARE * modelled
        ):
            return Contrast(estimate, np.nan, np.nan, "single_subject_term")
        if variance < -VANISHING * modelled:
            return Contrast(estimate, np.nan, np.nan, "negative_variance")
        df = self.variance.degrees_of_freedom(weights[None])
        if not (variance > VANISHING * modelled and df > 0):
            return Contrast(estimate, np.nan, np.nan, "no_variance")
        return Contrast(estimate, float(np.sqrt(variance)), df)

    @cached_property
    def _leverage(self) -> Leverage:
        return Leverage.of(self.fit.expected.matrix)

    @cached_property
    def _lone(self) -> Floats:
        return self._leverage.lone_directions()
