"""Information criteria. They count the slopes and any strata and times, but not the subjects' intercepts."""

from typing import NamedTuple

import numpy as np

from longseq.base.arrays import Integers
from longseq.base.parallel import serial
from longseq.core.fitting.fit import Fit
from longseq.core.fitting.general import equations_at
from longseq.core.fitting.time_effects import TimeEffectsFit
from longseq.core.inference.intervals import Inference
from longseq.core.panel.informative import informative_rows
from longseq.core.rules import Rules
from longseq.data.family import TINY_DEVIANCE


class StrataAsTerms(NamedTuple):
    """What a fit would have besides, if its strata and times were terms beside the subjects' intercepts."""

    coefficients: int = 0  # A subject has one fewer than it has strata.
    exact_rows: int = 0  # These are in strata without events, which an infinite coefficient fits exactly.

    @staticmethod
    def of(inference: Inference, rules: Rules) -> "StrataAsTerms":
        panel = inference.panel
        stratum = panel.stratum if rules.criteria_count_strata else None
        if stratum is None and panel.time_code is None:
            return StrataAsTerms()
        subject = np.repeat(np.arange(len(panel.lengths)), panel.lengths)
        rows = informative_rows(panel.family, panel.outcome, subject)  # A fit without strata has these.

        def distinct(codes: Integers) -> int:
            return int(np.count_nonzero(np.bincount(codes[rows])))

        coefficients = 0 if stratum is None else distinct(stratum) - distinct(subject)
        if panel.time_code is not None:
            coefficients += distinct(panel.time_code) - 1
        return StrataAsTerms(coefficients, int(rows.sum()) - len(inference.fit.sample.outcome))


def information_criteria(
    inference: Inference, independence: Fit, strata: StrataAsTerms
) -> tuple[float, float]:
    """QIC (Pan 2001) and its penalty, CIC (Hin and Wang 2009).

    Both rest on tr(H_I V), where H_I is the information under independence at the fitted means. V lacks the
    strata, so each of their coefficients adds what it would under the working model, which is the scale.
    """
    fit = inference.fit.as_solved
    sample, distribution = fit.sample, fit.sample.distribution
    if isinstance(fit, TimeEffectsFit):
        information = fit.information_under_independence()
    else:
        information = equations_at(fit.mean, sample, serial).total
    trace = float(np.sum(information * inference.variance.matrix))
    if strata.coefficients:
        # The strata must cost the same under every correlation. A free scale is divided out of the trace again.
        trace += strata.coefficients * (independence.scale if distribution.family.is_whole else fit.scale)
    outcome, mean, size = sample.outcome, fit.mean, distribution.size
    if strata.exact_rows:  # Rows of weight 0 stand in for them, as those are counted but add no misfit.
        size = np.pad(np.broadcast_to(size, len(mean)), (0, strata.exact_rows))
        outcome, mean = (np.pad(values, (0, strata.exact_rows), mode="edge") for values in (outcome, mean))
    return distribution.family.qic_and_cic(outcome, mean, size, trace, fit.scale)


def scaled_qic(independence: Fit, strata: StrataAsTerms) -> float:
    """n log(d) + 2 p phi / d, with d the mean deviance and phi Pearson's scale: Pan's QICu, the scale left free.

    A term lowers it if it takes about 2 phi from the deviance for each coefficient. It needs the fit that
    minimises the deviance: at any other, noise moves the deviance by far more than that.
    """
    fit = independence.as_solved
    distribution, rows = fit.sample.distribution, len(fit.mean) + strata.exact_rows
    deviance = distribution.family.deviance(fit.sample.outcome, fit.mean, distribution.size)
    mean_deviance = max(deviance / rows, TINY_DEVIANCE)
    coefficients = len(fit.coefficients) + strata.coefficients
    penalty = 2 * coefficients * fit.scale * distribution.dispersion / mean_deviance
    return rows * float(np.log(mean_deviance)) + penalty
