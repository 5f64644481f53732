"""Clustering on periods of time alone, for one series or very few."""

from dataclasses import dataclass, replace

from longseq.contracts import Plan, Scores, Variance, period_sandwich

from .two_way import OverPeriods


@dataclass(frozen=True)
class ByPeriod(OverPeriods):
    """A sandwich clustered on periods of time alone, for one series or very few.

    Parameters
    ----------
    period : float, optional
        The length of a period, in the unit of time; in days for dates. By default it is chosen from the data.
    """

    partitioned = True
    option = "period"

    def describe(self) -> str:
        return (
            "a sandwich estimator clustered on periods of time (CR3), and no less than the model-based variance, "
            "with Satterthwaite degrees of freedom"
        )

    def declines(self, plan: Plan) -> str | None:
        if not plan.fixed_effects and not plan.is_single_series:
            return (
                "variance=period does not see the spread between subjects. Use subject_effects=ls, or "
                "variance=two_way_adjusted."
            )
        return super().declines(replace(plan, has_time=True))  # Rows in order make periods too.

    def estimate(self, scores: Scores) -> Variance:
        return self._with_settings(period_sandwich(scores, self.period))
