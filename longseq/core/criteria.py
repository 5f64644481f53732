"""Criteria for comparing models: QIC (Pan 2001) and its penalty, CIC (Hin and Wang 2009)."""

import numpy as np
from scipy import special

from longseq.core.fit import Equations
from longseq.core.inference import Inference
from longseq.core.moments import poisson_moments


def information_criteria(inference: Inference) -> tuple[float, float]:
    """QIC = -2 sum(y log mu - mu) + 2 CIC, and CIC = tr(H_I V), with the Poisson scale of 1.

    H_I is the information under independence at the fitted means. Both cover stage one's coefficients.
    """
    sample, mean = inference.fit.sample, inference.fit.mean
    moments = poisson_moments(sample.design, sample.count, mean, sample.clusters.starts)
    cic = float(np.sum(Equations.of(moments, sample).total * inference.variance.matrix))
    return float(-2 * (special.xlogy(sample.count, mean) - mean).sum() + 2 * cic), cic
