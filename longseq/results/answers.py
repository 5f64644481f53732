"""What a configuration asks for beyond the estimates, once it has been worked out."""

from dataclasses import dataclass

import pandas as pd

from longseq.results.curves import Curve


@dataclass(frozen=True, eq=False)
class Answers:
    contrasts: pd.DataFrame | None = None
    predictions: tuple[pd.DataFrame, pd.DataFrame] | None = (
        None  # the new rows, and what is predicted for them
    )
    curve: tuple[Curve, pd.DataFrame] | None = None


NO_ANSWERS = Answers()
