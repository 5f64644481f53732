"""Splines, polynomials and scaling. They wrap formulaic's, take R's arguments, and check their input."""

from collections.abc import Callable, Sequence
from functools import partial
from typing import Any

import numpy as np

from longseq.base.arrays import Floats
from longseq.base.census import ALL_ROWS, Census
from longseq.base.codes import Code
from longseq.base.ordered import Ordered
from longseq.base.quoting import quote_all
from longseq.data.expressions.operators import as_positions
from longseq.data.expressions.scope import Scope, UnfitError, describe
from longseq.data.expressions.summaries import Moments, extremes, quantiles

CUBIC = 3
_EXTRAPOLATIONS = ("raise", "clip", "na", "zero", "extend")
_BOUND_TOLERANCE = 1e-9  # A value this far outside a spline's range, as a share of it, is a rounding error.
_FORMULAIC_STATE = "formulaic"  # The key under which a spline's state keeps formulaic's part of it.


def _transform(name: str) -> Any:
    from formulaic.transforms import TRANSFORMS  # formulaic takes a second to import.

    return TRANSFORMS[name]


def _spline(kind: str) -> Callable[..., Any]:
    """Returns the formula function for one kind of spline. It refuses to extrapolate unless told how."""

    def spline(
        x: Any,
        df: float | None = None,
        knots: Any = None,
        degree: int = CUBIC,
        *,
        intercept: bool = False,
        Boundary_knots: Any = None,  # noqa: N803
        lower_bound: Any = None,
        upper_bound: Any = None,
        extrapolation: str | None = None,
        include_intercept: bool = False,
        # Uncentred, the columns of a cubic regression spline add up to the intercept.
        constraints: Any = "center",
        scope: Scope,
        state: dict[str, Any],
    ) -> Any:
        values, intercept = np.asarray(scope.numbers(x), dtype=np.float64), intercept or include_intercept
        scope.check_room(len(values), spline_columns(df, knots, degree if kind == "bs" else 1), "a spline")
        if not np.isfinite(values).all():
            return values  # The caller reports the undefined rows, as it does for any term.
        if extrapolation not in (None, *_EXTRAPOLATIONS) or (kind != "bs" and degree != CUBIC):
            raise UnfitError(
                f"only bs() has a degree, and extrapolation is one of {quote_all(_EXTRAPOLATIONS)}"
            )
        if "options" not in state:  # These are the fitted rows, which decide the bounds and the knots.
            ends = (lower_bound, upper_bound) if Boundary_knots is None else Boundary_knots
            least, greatest = extremes(values, scope.census)
            low, high = (
                float(extreme if end is None else _positions(scope, end, x)[0])
                for end, extreme in zip(ends, (least, greatest), strict=True)
            )
            state["bounds"], state["is_wider"] = (low, high), least < low or greatest > high
            inner_knots = None if knots is None else _positions(scope, knots, x)
            # R places knots among the values inside its bounds; formulaic does so only if it sets the others aside.
            knot_sample = values
            if Boundary_knots is not None or (kind == "bs" and extrapolation not in (None, "extend")):
                knot_sample = values[(values >= low) & (values <= high)]
            state["options"] = _knots(
                kind, knot_sample, df, inner_knots, degree, intercept, (low, high), scope
            )
        elif not extrapolation and not state["is_wider"]:
            # If the fitted values went beyond the bounds, new ones may as well. Otherwise they may not.
            values = _within(values, *state["bounds"])
        options, (low, high) = dict(state["options"]), state["bounds"]
        if kind == "ns" and (len(set(options["knots"])) < len(options["knots"]) or not len(options["knots"])):
            return natural_by_b_splines(values, options["knots"], (low, high), intercept, state, scope.census)
        options |= {"lower_bound": low, "upper_bound": high, "extrapolation": extrapolation or "extend"}
        if kind == "bs":
            options |= {"degree": int(degree), "include_intercept": intercept}
        else:
            options["constraints"] = None if intercept else constraints
        transform = _transform("cr" if kind == "ns" else kind)
        if not scope.census.sees_all and kind != "bs" and _FORMULAIC_STATE not in state:
            options = _as_for_all_rows(transform, values, options, scope.census, is_cyclic=kind == "cc")
        return transform(values, _state=state.setdefault(_FORMULAIC_STATE, {}), **options)

    return spline


def _as_for_all_rows(
    transform: Any, x: Floats, options: dict[str, Any], census: Census, *, is_cyclic: bool
) -> dict[str, Any]:
    """Returns a cubic spline's options with the knots and the centring that formulaic would take from all the rows."""
    options, constraints = dict(options), options["constraints"]
    if (df := options.pop("df", None)) is not None:
        # formulaic puts the knots at quantiles of the distinct values.
        intervals = (
            df + (0 if constraints is None else len(np.atleast_2d(constraints))) - (0 if is_cyclic else 1)
        )
        shares, inside = (
            np.linspace(0, 1, intervals + 1)[1:-1],
            (x >= options["lower_bound"]) & (x <= options["upper_bound"]),
        )
        options["knots"] = census.summarise("knots", x[inside], partial(_distinct_quantiles, shares))
    if isinstance(constraints, str) and constraints == "center":
        free = transform(
            x, _state={}, **options | {"constraints": None, "extrapolation": _before_centring(options)}
        )
        options["constraints"] = _column_means(np.column_stack(list(free.values())), census)[None]
    return options


def _before_centring(options: dict[str, Any]) -> str:
    """formulaic sets the values outside the bounds to 0 only after it has centred them."""
    return "extend" if options["extrapolation"] == "zero" else str(options["extrapolation"])


def _distinct_quantiles(shares: Floats, ordered: Ordered) -> Floats:
    return ordered.without_repeats().quantiles(shares) if len(ordered) else shares


def _column_means(basis: Floats, census: Census) -> Floats:
    # Until the knots are settled, partitions may have different numbers of columns.
    return census.settle(("means", basis.shape[1]), np.append(basis.sum(axis=0), len(basis)), _pooled_means)


def _pooled_means(parts: Sequence[Floats]) -> Floats:
    *sums, rows = np.sum(parts, axis=0)
    return np.asarray(np.array(sums) / rows)


def _has_more_values(x: Floats, count: float, census: Census) -> bool:
    """Whether all the rows have more than so many distinct values."""
    finding = np.unique(x)[: int(count) + 1]
    return census.settle("distinct", finding, lambda parts: len(np.unique(np.concatenate(parts))) > count)


def spline_columns(df: float | None, knots: Any, degree: int = 1) -> int:
    """Returns about how many columns a spline will have. A natural spline counts as of degree 1."""
    return max(int(df or 0), int(degree) + (0 if knots is None else np.size(knots)))


def _positions(scope: Scope, points: Any, x: Any) -> Floats:
    """Returns knots or bounds as sorted numbers on the scale of `x`. If `x` holds dates, they may be dates."""
    return as_positions(scope, list(points) if np.ndim(points) else [points], x)


def _knots(
    kind: str,
    x: Floats,
    df: float | None,
    knots: Floats | None,
    degree: int,
    intercept: bool,
    bounds: tuple[float, float],
    scope: Scope,
) -> dict[str, Any]:
    """Returns formulaic's option `df` or `knots`, checked, and without the knots that would add no column."""
    low, high = bounds
    least_df = {"bs": int(degree), "ns": 1}.get(kind, 2)  # The number of columns without inner knots.
    if intercept:
        least_df += 1
    if low >= high:
        raise UnfitError("a spline needs values that differ, between a lower and a higher bound")
    if knots is not None:
        if df is not None or ((knots < low) | (knots > high)).any():
            raise UnfitError(f"give either df, or knots that lie between {low:.6g} and {high:.6g}")
    elif (df is None and kind not in ("bs", "ns")) or (df is not None and (df < least_df or df % 1)):
        raise UnfitError(f"df must be a whole number, {least_df} or more")
    elif kind not in ("bs", "ns"):
        if df is not None and not _has_more_values(x, df, scope.census):
            raise UnfitError("df must be less than the number of distinct values")
        return {"df": int(df or 0)}
    else:
        knots = quantiles(x, np.linspace(0, 1, int(df or least_df) - least_df + 2)[1:-1], scope.census)
    distinct, repeats = np.unique(knots[(knots > low) & (knots < high)], return_counts=True)
    kept = np.repeat(distinct, np.minimum(repeats, degree + 1 if kind in ("bs", "ns") else 1))
    if len(kept) < len(knots):
        scope.note(
            Code.KNOTS_TIED,
            f"A spline's knots ({quote_all(knots)}) fall on each other or on an end of its range, where they add "
            f"nothing, so it has {len(kept) + least_df} columns and not {len(knots) + least_df}. For more, give knots.",
        )
    return {"knots": kept}


def _within(x: Floats, lower: float, upper: float) -> Floats:
    """Returns `x` clipped to the bounds, and refuses values beyond them by more than rounding."""
    rounding = _BOUND_TOLERANCE * (upper - lower)
    if (outside := (x < lower - rounding) | (x > upper + rounding)).any():
        raise UnfitError(
            f"{x[outside][0]:.10g} is outside the range of the fitted spline, {lower:.10g} to {upper:.10g}; "
            "stay within that range"
        )
    return x.clip(lower, upper)


def natural_by_b_splines(
    x: Floats,
    knots: Floats,
    bounds: tuple[float, float],
    intercept: bool,
    state: dict[str, Any],
    census: Census = ALL_ROWS,
) -> dict[int, Floats]:
    """Returns a natural cubic spline basis. Unlike formulaic's, it allows repeated knots, or none."""
    from scipy.interpolate import BSpline
    from scipy.linalg import null_space

    padded = np.concatenate(([bounds[0]] * (CUBIC + 1), knots, [bounds[1]] * (CUBIC + 1)))
    splines = BSpline(padded, np.eye(len(padded) - CUBIC - 1), CUBIC)
    # Beyond a bound b, each function goes on along its tangent: B(x) = B(b) + (x - b) B'(b).
    nearest = x.clip(*bounds)
    basis = splines(nearest) + (x - nearest)[:, None] * splines(nearest, nu=1)
    curvature = splines(np.array(bounds), nu=2)
    if not intercept:
        basis, curvature = basis[:, 1:], curvature[:, 1:]
    # The natural splines are the combinations whose second derivative is 0 at both bounds.
    basis = basis @ null_space(curvature)
    # A null space has arbitrary signs. These make each column positive at the largest x, so that a line rises.
    at_largest = x.max(), np.where(basis[x.argmax()] < 0, -1, 1).tolist()
    basis *= state.setdefault("signs", np.array(census.settle(("signs", basis.shape[1]), at_largest, max)[1]))
    centred = basis - state.setdefault("means", 0 if intercept else _column_means(basis, census))
    return dict(enumerate(centred.T, start=1))


def poly(x: Any, degree: Any = 1, raw: bool = False, *, scope: Scope, state: dict[str, Any]) -> Any:
    """Returns orthogonal polynomials of `x` or, with `raw`, its plain powers."""
    if np.ndim(degree) or degree < 1 or degree % 1:
        raise UnfitError(
            f"the degree, {describe(degree)}, must be a whole number. Give each column its own poly()"
        )
    values, degree = np.asarray(scope.numbers(x), dtype=np.float64), int(degree)
    scope.check_room(len(values), degree, "a polynomial")
    if not state and not raw and not _has_more_values(values, degree, scope.census):
        raise UnfitError("the degree must be less than the number of distinct values")
    if raw:
        return {power: values**power for power in range(1, degree + 1)}
    if not scope.census.sees_all and not state:
        state |= scope.census.summarise("recurrence", values[~np.isnan(values)], partial(_recurrence, degree))
    return _transform("poly")(values, degree=degree, _state=state)


@np.errstate(all="ignore")  # Too few distinct values are refused elsewhere.
def _recurrence(degree: int, ordered: Ordered) -> dict[str, dict[int, float]]:
    """Returns formulaic's state: P_(k+1) = (x - alpha_k) P_k - P_(k-1) norm_k / norm_(k-1)."""
    alpha: dict[int, float] = {}
    norms: dict[int, float] = {}

    def sums_of_next(x: Floats) -> Floats:
        previous, current = np.zeros(len(x)), np.ones(len(x))
        for k in alpha:
            previous, current = (
                current,
                (x - alpha[k]) * current - norms[k] / norms.get(k - 1, 1.0) * previous,
            )
        return np.column_stack((current**2, x * current**2))

    for k in range(degree + 1):
        norm, moment = ordered.sum_of(sums_of_next)
        norms[k], alpha[k] = norm, moment / norm
    return {"alpha": alpha, "norms2": norms}


def scale(
    x: Any, center: Any = True, scale: Any = True, ddof: float = 1, *, scope: Scope, state: dict[str, Any]
) -> Any:
    values = scope.numbers(x)
    if not scope.census.sees_all and not state:
        moments = Moments.of(values, scope.census)
        if center is True:
            state["center"] = moments.mean
        if scale is True:
            origin = moments.mean if center is True else float(center)
            about_origin = moments._replace(
                squares=moments.squares + moments.size * (moments.mean - origin) ** 2
            )
            state["scale"] = about_origin.variance(ddof) ** 0.5
    return _transform("scale")(values, center, scale, ddof, _state=state)


def center(x: Any, *, scope: Scope, state: dict[str, Any]) -> Any:
    return scale(x, scale=False, scope=scope, state=state)


def standardize(
    x: Any, center: Any = True, rescale: Any = True, ddof: float = 0, *, scope: Scope, state: dict[str, Any]
) -> Any:
    return scale(x, center, rescale, ddof, scope=scope, state=state)


SPLINES = {kind: _spline(kind) for kind in ("bs", "ns", "cr", "cs", "cc")}
