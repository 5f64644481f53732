"""For any contrast of the slopes: each subject's estimate and interval, and how the subjects differ."""

from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np
from scipy import special

from longseq.base.arrays import Flags, Floats, Integers
from longseq.core.fitting.memo import Memo
from longseq.core.varying.fitting import VaryingFit
from longseq.core.varying.mean_variance import VarianceOfMeans
from longseq.core.varying.meta_analysis import Cochran, Spread


class BySubject(NamedTuple):
    """Arrays over the panel's subjects, which are NaN where a subject has no such number."""

    estimate: Floats
    se: Floats
    df: Floats
    lower: Floats
    upper: Floats
    shrunk: Floats
    shrunk_lower: Floats
    shrunk_upper: Floats
    working_estimate: Floats
    working_se: Floats


class Heterogeneity(NamedTuple):
    subjects: int
    tau: float
    tau_lower: float
    tau_upper: float
    i2: float
    test: Cochran
    half_range: float  # A new subject's effect lies within this of the mean.


@dataclass(frozen=True, eq=False)
class VaryingEffects:
    """A contrast is given by its weights on the fit's slopes. Those on any moderators say only where its mean holds."""

    slopes: VaryingFit
    variance: VarianceOfMeans
    influence: Floats  # This is that of `slopes`, from before it was made lean.
    _spreads: Memo = field(default_factory=Memo, repr=False)

    @property
    def measures_all(self) -> bool:
        """Whether every subject has a finite estimate of each of its slopes."""
        root = self.slopes.raw.root
        has_full_rank = np.linalg.matrix_rank(root, rtol=1e-10) == root.shape[1]
        return len(root) == len(self.slopes.layout.to_subjects) and bool(has_full_rank.all())

    def _on_varying_slopes(self, contrasts: Floats) -> Floats:
        return contrasts[..., self.slopes.layout.varying] @ self.slopes.to_slopes

    def _of_common(self, contrasts: Floats) -> Floats:
        common = self.slopes.layout.common
        return np.asarray(contrasts[..., common] @ self.slopes.fit.coefficients[common])

    def shrunken(self, contrasts: Floats) -> Floats:
        """Subjects x contrasts: the best prediction of each subject's."""
        values = self.slopes.pooling.shrunken @ self._on_varying_slopes(contrasts).T + self._of_common(
            contrasts
        )
        return np.where(self.slopes.layout.has_moderators[:, None], values, np.nan)

    def _spread(self, contrast: Floats) -> Spread:
        on_varying = self._on_varying_slopes(contrast)
        return self._spreads.get(
            on_varying.tobytes(), lambda: Spread(self.slopes.pooling.estimates.of(on_varying[None]))
        )

    def by_subject(self, contrast: Floats, confidence: float) -> BySubject:
        slopes, raw = self.slopes, self.slopes.raw
        on_varying, of_common, subjects = (
            self._on_varying_slopes(contrast),
            self._of_common(contrast),
            len(slopes.layout.to_subjects),
        )

        def padded(values: Floats, has_value: Flags | bool = True) -> Floats:
            return np.append(np.where(has_value, values, np.nan), np.full(subjects - len(values), np.nan))

        on_common = contrast[slopes.layout.common] - on_varying @ raw.on_common
        from_common = np.vecdot(on_common @ self.variance.of_common.variance.matrix, on_common)
        is_finite = raw.is_finite(on_varying)
        estimate = padded(raw.slopes[:, : len(on_varying)] @ on_varying + of_common, is_finite)
        se = padded(
            np.sqrt((on_varying @ slopes.raw_variances @ on_varying + from_common).clip(0)), is_finite
        )
        df = padded(slopes.whole.df(on_varying), is_finite)
        half_width = se * special.stdtrit(df, (1 + confidence) / 2)

        spread, shrunk = self._spread(contrast), self.shrunken(contrast[None])[:, 0]
        shrunk_half_width = np.full(subjects, np.nan)
        if spread.df > 0:
            in_all_subjects = np.pad(
                from_common, (0, subjects - len(from_common)), "mean"
            ) + self._from_shocks(contrast)
            centres = np.nan_to_num(shrunk - of_common)
            shrunk_half_width = spread.shrunken_half_widths(centres, in_all_subjects, confidence)
        with np.errstate(divide="ignore"):
            working_se = 1 / np.sqrt(spread.precision)
        return BySubject(
            estimate=estimate,
            se=se,
            df=df,
            lower=estimate - half_width,
            upper=estimate + half_width,
            shrunk=shrunk,
            shrunk_lower=shrunk - shrunk_half_width,
            shrunk_upper=shrunk + shrunk_half_width,
            working_estimate=padded(spread.values + of_common, spread.is_informed),
            working_se=padded(working_se, spread.is_informed),
        )

    def _from_shocks(self, contrast: Floats) -> float:
        if (part := self.variance.of_shocks) is None:
            return 0.0
        return float(part.variance.of(contrast[None] @ part.weights).item())

    def heterogeneity(self, contrast: Floats, confidence: float) -> Heterogeneity:
        spread, pooling = self._spread(contrast), self.slopes.pooling
        subjects = int(spread.is_informed.sum())
        if spread.df < 1:
            return Heterogeneity(subjects, np.nan, np.nan, np.nan, np.nan, Cochran(np.nan, 0, np.nan), np.nan)
        reference = self.slopes.between_subjects.reference(self._on_varying_slopes(contrast)[None])
        on_means = contrast[self.slopes.layout.of_means]
        # Estimates that agree by chance make Hartung and Knapp's variance small, which must not narrow the range.
        of_mean = max(self.variance.of(contrast[None]).item(), float(on_means @ pooling.variance @ on_means))
        return Heterogeneity(
            subjects,
            spread.tau,
            *spread.interval(confidence, reference),
            spread.i_squared,
            spread.estimates.cochran(reference),
            spread.half_range(of_mean, confidence),
        )

    def joint_test(self, slopes: Integers) -> tuple[int, Cochran]:
        """How many subjects inform these varying slopes, and the test that they differ in none of them."""
        contrasts = self._on_varying_slopes(np.eye(len(self.slopes.fit.coefficients))[slopes])
        estimates = self.slopes.pooling.estimates.of(contrasts)
        reference = self.slopes.between_subjects.reference(np.linalg.qr(contrasts.T)[0].T)
        return int(np.count_nonzero(estimates.ranks)), estimates.cochran(reference)
