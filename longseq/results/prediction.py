"""Rates at given rows of the design."""

import numpy as np
import pandas as pd

from longseq.arrays import Floats
from longseq.core.inference import Inference


def rates(inference: Inference, design: Floats, confidence: float) -> pd.DataFrame:
    distinct, position = np.unique(design, axis=0, return_inverse=True)
    contrasts = [inference.contrast(row, both_stages=True) for row in distinct]
    numbers = np.array([(c.estimate, c.se, c.df, *c.interval(confidence)) for c in contrasts])
    log_rate, se, df, lower, upper = numbers.reshape(-1, 5)[position.ravel()].T
    with np.errstate(over="ignore"):
        limits = {"rate": np.exp(log_rate), "rate_lower": np.exp(lower), "rate_upper": np.exp(upper)}
    return pd.DataFrame({"log_rate": log_rate, "se": se, "df": df} | limits)


def with_counts(predicted: pd.DataFrame, exposure: Floats | float) -> pd.DataFrame:
    return predicted.assign(
        **{f"count{end}": predicted[f"rate{end}"] * exposure for end in ("", "_lower", "_upper")}
    )
