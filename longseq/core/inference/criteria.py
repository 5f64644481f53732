"""Information criteria. They count the slopes and any strata and times, but not the subjects' intercepts."""

from typing import NamedTuple

import numpy as np

from longseq.base.arrays import Floats, Integers
from longseq.core.fitting.equations import Equations
from longseq.core.fitting.fit import Fit
from longseq.core.fitting.fit_part import FitPart
from longseq.core.fitting.general import independence_moments
from longseq.core.fitting.time_effects import TimeEffectsFit
from longseq.core.inference.intervals import Inference
from longseq.core.panel.informative import informative_rows
from longseq.core.panel.part import Part
from longseq.core.panel.sample import Groups
from longseq.core.rules import Rules
from longseq.data.family import TINY_DEVIANCE


class StrataAsTerms(NamedTuple):
    """What a fit would have besides, if its strata and times were terms beside the subjects' intercepts."""

    coefficients: int = 0  # A subject has one fewer than it has strata.
    exact_rows: int = 0  # These are in strata without events, which an infinite coefficient fits exactly.

    @staticmethod
    def of(inference: Inference, rules: Rules) -> "StrataAsTerms":
        panel = inference.panel
        counts_strata = panel.has_strata and rules.criteria_count_strata
        if not counts_strata and not panel.has_time_effects:
            return StrataAsTerms()

        def counts_of(part: Part) -> tuple[int, int]:
            subject = part.sequences.owner
            # A fit without strata has these.
            rows = informative_rows(part.distribution.family, part.outcome, subject)

            def distinct(codes: Integers) -> int:
                return int(np.count_nonzero(np.bincount(codes[rows])))

            coefficients = distinct(part.group) - distinct(subject) if counts_strata else 0
            if part.time_code is not None:
                coefficients += distinct(part.time_code) - 1
            return coefficients, int(rows.sum())

        coefficients, rows = panel.rows.total(counts_of)
        return StrataAsTerms(int(coefficients), int(rows) - len(inference.fit.sample))


def information_criteria(
    inference: Inference, independence: Fit, strata: StrataAsTerms
) -> tuple[float, float]:
    """QIC (Pan 2001) and its penalty, CIC (Hin and Wang 2009).

    Both rest on tr(H_I V), where H_I is the information under independence at the fitted means. V lacks the
    strata, so each of their coefficients adds what it would under the working model, which is the scale.
    """
    fit = inference.fit.as_solved
    family, absorbed = fit.sample.family, fit.sample.absorbed

    def sums_of(rows: FitPart) -> tuple[float, Floats]:
        part, groups = rows.part, Groups.one_each(absorbed, len(rows.sequences))
        misfit = family.misfit(part.outcome, rows.mean, part.distribution.size)
        return misfit, Equations.of(independence_moments(part, rows.mean), groups).total

    misfit, information = fit.parts.total(sums_of)
    if isinstance(fit, TimeEffectsFit):
        information = fit.information_under_independence()
    trace = float(np.sum(information * inference.variance.matrix))
    if strata.coefficients:
        # The strata must cost the same under every correlation. A free scale is divided out of the trace again.
        trace += strata.coefficients * (independence.scale if family.is_whole else fit.scale)
    return family.qic_and_cic(float(misfit), len(fit.sample) + strata.exact_rows, trace, fit.scale)


def scaled_qic(independence: Fit, strata: StrataAsTerms) -> float:
    """n log(d) + 2 p phi / d, with d the mean deviance and phi Pearson's scale: Pan's QICu, the scale left free.

    A term lowers it if it takes about 2 phi from the deviance for each coefficient. It needs the fit that
    minimises the deviance: at any other, noise moves the deviance by far more than that.
    """
    fit = independence.as_solved
    family, rows = fit.sample.family, len(fit.sample) + strata.exact_rows
    (deviance,) = fit.parts.total(
        lambda each: (family.deviance(each.part.outcome, each.mean, each.part.distribution.size),)
    )
    mean_deviance = max(deviance / rows, TINY_DEVIANCE)
    coefficients = len(fit.coefficients) + strata.coefficients
    penalty = 2 * coefficients * fit.scale * fit.sample.scaling.dispersion / mean_deviance
    return rows * float(np.log(mean_deviance)) + penalty
