"""Clustering on periods of time alone, for one series or very few."""

from dataclasses import dataclass, replace

from longseq.contracts import Plan, Scores, Variance, period_sandwich

from .two_way import OverPeriods


@dataclass(frozen=True)
class ByPeriod(OverPeriods):
    option = "period"

    def describe(self) -> str:
        return (
            "a sandwich estimator clustered on periods of time (CR3), and no less than the model-based variance, "
            "with Satterthwaite degrees of freedom"
        )

    def declines(self, plan: Plan) -> str | None:
        if not plan.fixed_effects and len(plan.lengths) > 1:
            return (
                "variance=period does not see the spread between subjects. Use subject_effects=ls, or "
                "variance=two_way_adjusted."
            )
        return super().declines(replace(plan, has_time=True))  # rows in order make periods too

    def estimate(self, scores: Scores) -> Variance:
        return self.described(period_sandwich(scores, self.period))
