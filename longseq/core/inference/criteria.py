"""Information criteria. All cover stage one's coefficients only."""

from functools import partial

import numpy as np
from scipy import special

from longseq.base.parallel import serial
from longseq.core.fitting.fit import Fit, in_parts
from longseq.core.fitting.general import at_means
from longseq.core.inference.intervals import Inference


def information_criteria(inference: Inference) -> tuple[float, float]:
    """QIC (Pan 2001) and its penalty, CIC (Hin and Wang 2009).

    For counts QIC = -2 sum(y log mu - mu) + 2 CIC, and CIC = tr(H_I V), with the Poisson scale of 1.

    H_I is the information under independence at the fitted means.
    """
    fit = inference.fit.sequenced
    sample, mean, own = fit.sample, fit.mean, fit.sample.distribution
    (equations,), _ = in_parts(partial(at_means, mean, sample.clusters.starts), sample, serial)
    cic = float(np.sum(equations.total * inference.variance.matrix))
    if own.family.is_counts:
        return float(-2 * own.weighted(special.xlogy(sample.count, mean) - mean).sum() + 2 * cic), cic
    deviance = own.family.deviance(sample.count, mean, own.size)
    if own.family.is_whole:
        return deviance + 2 * cic, cic
    cic = cic / fit.scale if fit.scale > 0 else np.nan  # the scale is free, and is profiled out
    return len(mean) * float(np.log(max(deviance, 1e-300) / len(mean))) + 2 * cic, cic


def scaled_qic(independence: Fit) -> float:
    """n log(d) + 2 p phi / d, with d the mean deviance and phi Pearson's scale: Pan's QICu, the scale left free.

    A term lowers it if it takes about 2 phi from the deviance for each coefficient. It needs the fit that
    minimises the deviance: at any other, noise moves the deviance by far more than that.
    """
    fit = independence.sequenced
    own, rows = fit.sample.distribution, len(fit.mean)
    deviance = max(own.family.deviance(fit.sample.count, fit.mean, own.size) / rows, 1e-300)
    return rows * float(np.log(deviance)) + 2 * len(fit.coefficients) * fit.scale * own.dispersion / deviance
