"""The GOUP covariance with the weighted parameter estimator, fully iterated."""

from dataclasses import dataclass

from longseq.contracts import Fit, Plan, Preliminary, WorkingCorrelation, WorkingCovariance
from longseq.core.goup.covariance import HeldParameters, describe_goup
from longseq.core.goup.estimator import FROM_PAIRS


@dataclass(frozen=True)
class Goup(HeldParameters, WorkingCorrelation):
    """The GOUP covariance: a serial correlation that decays in time, plus overdispersion.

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

    def describe(self) -> str:
        return describe_goup(FROM_PAIRS)

    def declines(self, plan: Plan) -> str | None:
        if not plan.counts and (
            self.sigma_b2 is not None or (self.sigma_c2 is None) != (self.sigma_e2 is None)
        ):
            return (
                "For this family goup has only rho = sigma_c2 / (sigma_c2 + sigma_e2) and gamma. Hold both of those "
                "variances, or neither, and not sigma_b2."
            )
        return None

    def estimate(self, fit: Fit, preliminary: Preliminary) -> WorkingCovariance:
        return preliminary.goup(fit, self)
