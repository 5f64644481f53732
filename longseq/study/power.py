"""Planning a study: the simulation's settings from a pilot fit, and power from the replicates."""

import math
from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from typing import Any

import pandas as pd
from scipy import special
from scipy.optimize import brentq

from longseq.base.notes import InputError, Note
from longseq.data.family import Family
from longseq.study.summary import share

TERMS = {"z": "subject", "x": "observation"}
PAPER = {
    "mean_count": 0.1,
    "exposure_sd": 1.0,
    "sigma_b2": 1.0,
    "sigma_c2": 1.0,
    "sigma_e2": 1.0,
    "time_scale": 30.0,
}


@dataclass(frozen=True)
class Plan:
    sizes: Mapping[str, tuple[int, int]]  # subjects and rows, by scenario
    effects: Mapping[str, float]  # by term, as the user gave them
    effect: str  # what they are
    assumptions: Mapping[str, float]
    notes: tuple[Note, ...]


def from_pilot(summary: Mapping[str, Any], family: Family) -> dict[str, float]:
    """The settings that a fit's summary determines."""
    planning, fitted = summary["planning"], summary["correlation"]
    if "strata" in summary:
        raise InputError(
            "The pilot has strata, which absorb some of its variances, and the simulation has none. Fit it again "
            "with model.strata=null."
        )
    if planning["trials"] != 1:
        raise InputError(
            "The pilot has several trials in a row, and the simulation has one. Fit it again with family=poisson, and "
            "the trials as model.exposure."
        )
    found = {
        "mean_count": planning["mean"],
        "exposure_sd": planning["exposure_sd"],
        "sigma_b2": planning["sigma_b2"],
    }
    if fitted.get("gamma") and planning["row_gap"]:
        found["time_scale"] = 1 / (fitted["gamma"] * planning["row_gap"])
    is_binary, is_gaussian = (
        family.is_bounded,
        family.link_name == "identity" and not family.is_whole,
    )
    if family.is_counts and family.is_whole:
        found |= {name: fitted.get(name) for name in ("sigma_c2", "sigma_e2")}
    elif (is_binary or is_gaussian) and (rho := fitted.get("rho")) is not None:
        rho, scale = (rho, summary["scale"]) if is_gaussian else (_tetrachoric(rho, planning["mean"]), 1.0)
        found |= {"sigma_c2": rho * scale, "sigma_e2": (1 - rho) * scale}
    return {name: float(f"{value:.4g}") for name, value in found.items() if value is not None}


def _tetrachoric(rho: float, prevalence: float) -> float:
    """The correlation r of two normal variables that leaves rho once both are cut at h.

    Both are below h with chance Phi(h) - 2 T(h, sqrt((1 - r) / (1 + r))) (Owen 1956).
    """
    cut, unlike = float(special.ndtri(prevalence)), (1 - rho) * prevalence * (1 - prevalence)
    if not 1e-9 < rho < 1:
        return rho
    return float(brentq(lambda r: 2 * special.owens_t(cut, math.sqrt((1 - r) / (1 + r))) - unlike, 0, 1))


def doubts_of(summary: Mapping[str, Any]) -> Iterator[Note]:
    codes = {warning["code"] for warning in summary["warnings"]} & {"shared_shocks", "methods_disagree"}
    if codes:
        yield Note(
            "pilot_departs",
            f"The pilot warned of {' and '.join(sorted(codes))}, which the simulation leaves out, so it may overstate "
            "power. Set data.shared_variance or data.lagged_effect to see by how much.",
        )
    if "gamma" in summary.get("at_bound", ()):
        yield Note(
            "pilot_at_bound",
            "The pilot's gamma ended on a bound, so its time scale is only a limit: the correlation may be slower "
            "than its sequences show, or faster than its rows. Try other values of power.time_scale.",
        )


def assumptions(given: Mapping[str, Any], pilot: Mapping[str, float] | None) -> dict[str, float]:
    """A pilot's numbers are never made up with the paper's."""
    known = {
        **(PAPER if pilot is None else pilot),
        **{name: own for name, own in given.items() if own is not None},
    }
    if lacking := [name for name in PAPER if name not in known]:
        keys = ", ".join(f"{'power' if name == 'time_scale' else 'data'}.{name}" for name in lacking)
        raise InputError(
            f"The pilot does not determine {keys}. Give them. A fit of counts, a 0/1 or a Gaussian outcome in "
            "several subjects does, under correlation=auto or goup."
        )
    return {name: known[name] for name in PAPER}


def power_table(rows: pd.DataFrame, plan: Plan) -> pd.DataFrame:
    """A study that fails, or has no interval, has not found the effect."""
    table = []
    for (scenario, method), cell in rows.groupby(["scenario", "method"], sort=False):
        replicates, (subjects, length) = cell["replicate"].nunique(), plan.sizes[str(scenario)]
        for term, own in cell[cell["term"].isin(TERMS)].groupby("term", sort=False):
            usable = own[(own["failure"] == "") & ~own["negative_variance"]]
            power, error = share(int(((usable["lower"] > 0) | (usable["upper"] < 0)).sum()), replicates)
            table.append(
                {
                    "subjects": subjects,
                    "rows": length,
                    "method": method,
                    "level": TERMS[str(term)],
                    "effect": plan.effects[str(term)],
                    "replicates": replicates,
                    "power": power,
                    "power_mcse": error,
                    "na_percent": 100 * (1 - len(usable) / replicates),
                }
            )
    return pd.DataFrame(table)
