"""A model of the residuals with a variance for each time scale, for one series, very few, or shared shocks."""

from dataclasses import dataclass

from longseq.contracts import Plan, Scores, Variance, VarianceEstimator, time_scale_variance


@dataclass(frozen=True)
class TimeScales(VarianceEstimator):
    """A variance that stays precise beside splines in time, steps and calendar terms. It has no settings."""

    partitioned = True
    measures_baseline = True  # For a single series it also gives the variance of the intercept.

    def describe(self) -> str:
        return (
            "a model of the residuals with a variance for each of several time scales, fitted by restricted maximum "
            "likelihood, guarded against unequal variances, and added to CR2 where subjects are many or differ, "
            "with Satterthwaite degrees of freedom"
        )

    def declines(self, plan: Plan) -> str | None:
        if plan.resampled:
            return "variance=time_scales measures the correlation over the whole of each sequence. Use resampling=none."
        return None

    def estimate(self, scores: Scores) -> Variance:
        return time_scale_variance(scores)
