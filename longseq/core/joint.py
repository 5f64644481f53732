"""Wald tests that several coefficients are all zero."""

from dataclasses import dataclass

import numpy as np
from scipy import special

from longseq.arrays import Floats, Integers
from longseq.core.inference import Inference


@dataclass(frozen=True)
class JointTest:
    """An F statistic on (restrictions, df) degrees of freedom, or the reason that there is none."""

    restrictions: int
    statistic: float = np.nan
    df: float = np.nan
    refused: str = ""

    @property
    def p_value(self) -> float:
        if np.isinf(self.df):
            return float(special.chdtrc(self.restrictions, self.restrictions * self.statistic))
        return float(special.fdtrc(self.restrictions, self.df, self.statistic))


def joint_test(inference: Inference, columns: Integers) -> JointTest:
    q, second, variance = len(columns), inference.stage_two, inference.variance
    weights = np.eye(len(inference.panel.names))[columns]
    on_subjects, on_slopes = weights[:, inference.panel.subject_columns], weights @ inference.to_columns
    in_stage_two = second is not None and bool(on_subjects.any())
    too_many = (
        f"{q} restrictions are more than these subjects can support. Use fewer levels or a simpler spline."
    )
    if in_stage_two and on_slopes.any():
        return JointTest(
            q, refused="Its columns are estimated partly within subjects and partly between them."
        )
    if not in_stage_two and variance.clusters is not None and q >= variance.clusters:
        return JointTest(q, refused=too_many)
    if any(inference.terms[column].withheld for column in columns):
        return JointTest(q, refused="One of its coefficients has no interval; see the warnings.")
    estimate = inference.coefficients[columns]
    if second is not None and in_stage_two:  # the exact F test of a linear model
        return _wald(estimate, on_subjects @ second.variance @ on_subjects.T, second.df, 1.0)
    # Hotelling's T^2 (Tipton and Pustejovsky 2015): (eta - q + 1) / (eta q) times Wald's is F(q, eta - q + 1).
    eta = variance.degrees_of_freedom(on_slopes)
    if not eta - q + 1 > 0:
        return JointTest(q, refused=too_many)
    return _wald(estimate, on_slopes @ variance.matrix @ on_slopes.T, eta - q + 1, 1 - (q - 1) / eta)


def _wald(estimate: Floats, matrix: Floats, df: float, shrinkage: float) -> JointTest:
    se, q = np.sqrt(np.diag(matrix)), len(estimate)
    correlation = matrix / np.outer(se, se)
    if np.linalg.eigvalsh(correlation)[0] < 1e-10:
        return JointTest(
            q, refused="Its variance matrix is not positive definite. Use more draws, or variance=cr2."
        )
    wald = estimate / se @ np.linalg.solve(correlation, estimate / se)
    return JointTest(q, float(shrinkage * wald / q), float(df))
