"""Summaries of a column, such as its mean, over all the rows. In a partition the census supplies them."""

from collections.abc import Callable, Sequence
from functools import partial
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from longseq.base.arrays import Floats
from longseq.base.census import Census
from longseq.base.ordered import Ordered


class Moments(NamedTuple):
    """Those of the values that are not blank."""

    size: int
    mean: float
    squares: float  # This is the sum of the squared deviations from the mean.
    least: float
    greatest: float

    @staticmethod
    def of(x: Any, census: Census) -> "Moments":
        values = np.asarray(x, dtype=np.float64)
        values = values[~np.isnan(values)]
        finding = Moments(0, 0.0, 0.0, np.inf, -np.inf)
        if len(values):
            mean = values.mean()
            finding = Moments(len(values), mean, np.square(values - mean).sum(), values.min(), values.max())
        return census.settle("moments", finding, _pooled)

    def variance(self, ddof: float = 1) -> float:
        return float(np.divide(self.squares, self.size - ddof))


def _pooled(parts: Sequence[Moments]) -> Moments:
    sizes, means, squares, least, greatest = np.array(parts).T
    mean = float(sizes / max(sizes.sum(), 1) @ means)
    between = sizes @ np.square(means - mean)
    return Moments(
        int(sizes.sum()), mean, float(squares.sum() + between), float(least.min()), float(greatest.max())
    )


def extremes(values: Floats, census: Census) -> tuple[float, float]:
    """Return the least of the values that are not blank, and the greatest."""
    finding = float(np.fmin.reduce(values, initial=np.inf)), float(np.fmax.reduce(values, initial=-np.inf))
    return census.settle("extremes", finding, _widest)


def _widest(parts: Sequence[tuple[float, float]]) -> tuple[float, float]:
    return min(low for low, _ in parts), max(high for _, high in parts)


def quantiles(x: Any, probabilities: Any, census: Census) -> Any:
    """Return what np.quantile would for all the rows."""
    if census.sees_all or not isinstance(x, pd.Series | np.ndarray):
        return np.quantile(x, probabilities)
    values, shares = np.asarray(x, dtype=np.float64), np.atleast_1d(probabilities)
    if not ((shares >= 0) & (shares <= 1)).all():
        raise ValueError("A quantile is from 0 to 1.")
    if census.any("blanks", np.isnan(values).any()):
        return np.full(np.shape(probabilities), np.nan)[()]
    found = census.summarise(("quantiles", *shares.tolist()), values, partial(_quantiles_of, shares))
    return found if np.ndim(probabilities) else found[0]


def _quantiles_of(shares: Floats, ordered: Ordered) -> Floats:
    return ordered.quantiles(shares) if len(ordered) else np.full(len(shares), np.nan)


_SUMMARIES: dict[str, tuple[Callable[[Any], Any], Callable[[Any, Census], Any]]] = {
    "min": (np.min, lambda x, census: extremes(x.to_numpy(np.float64), census)[0]),
    "max": (np.max, lambda x, census: extremes(x.to_numpy(np.float64), census)[1]),
    "mean": (np.mean, lambda x, census: Moments.of(x, census).mean),
    "median": (np.median, lambda x, census: quantiles(x, 0.5, census)),
    "sum": (np.sum, lambda x, census: census.settle("sum", float(x.sum()), sum)),
    "length": (len, lambda x, census: census.settle("length", len(x), sum)),
    "var": (partial(np.var, ddof=1), lambda x, census: Moments.of(x, census).variance()),
    "sd": (partial(np.std, ddof=1), lambda x, census: Moments.of(x, census).variance() ** 0.5),
}


def summary(name: str, census: Census, x: Any) -> Any:
    """Return the summary with this name in R, of a column or of a list."""
    of_values, of_partitions = _SUMMARIES[name]
    return of_values(x) if census.sees_all or not isinstance(x, pd.Series) else of_partitions(x, census)
