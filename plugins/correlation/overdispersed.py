"""GOUP's variances, without its correlations."""

from dataclasses import dataclass

from longseq.contracts import Fit, Preliminary, WorkingCorrelation, WorkingCovariance
from longseq.core.goup.covariance import OVERDISPERSED, HeldParameters


@dataclass(frozen=True)
class Overdispersed(HeldParameters, WorkingCorrelation):
    """GOUP's variances without its correlations. For other families than Poisson's it is working independence.

    Parameters
    ----------
    sigma_b2, sigma_c2, sigma_e2 : float, optional
        The variances of the log rate: between subjects, of the serial process, and of each row's noise. Each is
        estimated unless it is given.
    gamma : float, optional
        The serial correlation's rate of decay, per unit of time; per day for dates. It is estimated unless it is given.
    """

    any_family = True
    partitioned = True
    diagonal = True

    def describe(self) -> str:
        return OVERDISPERSED

    def estimate(self, fit: Fit, preliminary: Preliminary) -> WorkingCovariance:
        if not preliminary.panel.family.is_counts:  # No other family has such a variance function.
            return preliminary.independence(fit.sample.fixed_effects).covariance
        return preliminary.overdispersed(fit, self)
