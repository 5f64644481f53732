"""Planning a study: the simulation's settings from a pilot fit, and power from the replicates."""

import math
from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from typing import Any

import pandas as pd
from scipy import special
from scipy.optimize import brentq

from longseq.base.codes import Code
from longseq.base.notes import InputError, Note
from longseq.core.rules import Rules
from longseq.data.family import Family
from longseq.study.summary import proportion

TERMS = {"z": "subject", "x": "observation"}  # The simulation's covariates, and the level of each.
NEGLIGIBLE_CORRELATION = 1e-9  # Below this, rounding error can hide the sign change that a root search needs.
# With a larger SD of their log exposures, a typical subject has under nine tenths of the mean exposure.
UNEQUAL_EXPOSURES = 0.5
# The paper's simulation design, which is assumed if there is no pilot.
PAPER = {
    "mean_count": 0.1,
    "exposure_sd": 1.0,
    "sigma_b2": 1.0,
    "sigma_c2": 1.0,
    "sigma_e2": 1.0,
    "time_scale": 30.0,
}


@dataclass(frozen=True)
class PowerPlan:
    """What a power study simulates."""

    sizes: Mapping[str, tuple[int, int]]  # Subjects and rows, by scenario.
    effects: Mapping[str, float]  # By term, as the user gave them.
    effect: str  # The kind of those effects, such as "rate ratio".
    assumptions: Mapping[str, float]
    notes: tuple[Note, ...]


def from_pilot(summary: Mapping[str, Any], family: Family, rules: Rules) -> dict[str, float]:
    """Return those settings of the simulation that a pilot fit's summary determines, to four digits."""
    planning, parameters = summary["planning"], summary["correlation"]
    if "strata" in summary:
        raise InputError(
            "The pilot has strata, which absorb some of its variances, and the simulation has none. Fit it again "
            "with model.strata=null."
        )
    if "times" in summary or "heterogeneity" in summary:
        raise InputError(
            "The pilot has time effects or varying effects, which absorb some of its variances, and the simulation "
            "has none. Fit it again with model.time_effects=null and model.varying=null."
        )
    if planning["trials"] != 1:
        raise InputError(
            "The pilot has several trials in a row, and the simulation has one. Fit it again with family=poisson, and "
            "the trials as model.exposure."
        )
    settings = {
        "mean_count": planning["mean"],
        "exposure_sd": planning["exposure_sd"],
        "sigma_b2": planning["sigma_b2"],
    }
    if rules.pilot_suits_simulation and "time_scale" in planning:
        settings["time_scale"] = planning["time_scale"]
    elif parameters.get("gamma") and planning["row_gap"]:
        settings["time_scale"] = 1 / (parameters["gamma"] * planning["row_gap"])
    is_binary, is_gaussian = family.is_bounded, family.link_name == "identity" and not family.is_whole
    if family.is_counts:
        settings |= {name: parameters.get(name) for name in ("sigma_c2", "sigma_e2")}
    elif (is_binary or is_gaussian) and (rho := parameters.get("rho")) is not None:
        if is_gaussian:
            scale = summary["scale"]
        else:
            # The simulation cuts a latent normal variable of variance 1, so it needs that one's correlation.
            rho, scale = _tetrachoric(rho, planning["mean"]), 1.0
        settings |= {"sigma_c2": rho * scale, "sigma_e2": (1 - rho) * scale}
    return {name: float(f"{value:.4g}") for name, value in settings.items() if value is not None}


def _tetrachoric(rho: float, prevalence: float) -> float:
    """Return the correlation r of two normal variables whose indicators of lying below h have the correlation rho.

    With p = Phi(h), the first is below h and the second above it with probability (1 - rho) p (1 - p). That also
    equals 2 T(h, sqrt((1 - r) / (1 + r))), where T is Owen's (1956) function.
    """
    if not NEGLIGIBLE_CORRELATION < rho < 1:
        return rho
    h = float(special.ndtri(prevalence))
    discordance = (1 - rho) * prevalence * (1 - prevalence)
    return float(brentq(lambda r: 2 * special.owens_t(h, math.sqrt((1 - r) / (1 + r))) - discordance, 0, 1))


def pilot_notes(summary: Mapping[str, Any]) -> Iterator[Note]:
    """Yield a note for each way in which the simulation may not represent the pilot with this summary."""
    codes = {note["code"] for note in summary["warnings"]} & {Code.SHARED_SHOCKS, Code.METHODS_DISAGREE}
    if codes:
        yield Note(
            Code.PILOT_DEPARTS,
            f"The pilot warned of {' and '.join(sorted(codes))}, which the simulation leaves out, so it may overstate "
            "power. Set data.shared_variance or data.lagged_effect to see by how much.",
        )
    if (exposure_sd := summary["planning"].get("exposure_sd_between") or 0) > UNEQUAL_EXPOSURES:
        yield Note(
            Code.PILOT_DEPARTS,
            f"The pilot's subjects differ in their exposure (an SD of {exposure_sd:.2g} in its logarithm), and the "
            "simulation's do not, so it may overstate power. Try a lower data.mean_count, that of a typical subject.",
        )
    if "gamma" in summary.get("at_bound", ()):
        yield Note(
            Code.PILOT_AT_BOUND,
            "The pilot's gamma ended on a bound, so its time scale is only a limit: the correlation may be slower "
            "than its sequences show, or faster than its rows. Try other values of power.time_scale.",
        )


def assumptions(overrides: Mapping[str, Any], pilot: Mapping[str, float] | None) -> dict[str, float]:
    """Return the simulation's settings: the user's, and for the rest the pilot's, or without a pilot the paper's.

    What a pilot leaves open is an error. The paper's values describe other data, and are never mixed in.
    """
    settings = {
        **(PAPER if pilot is None else pilot),
        **{name: value for name, value in overrides.items() if value is not None},
    }
    if lacking := [name for name in PAPER if name not in settings]:
        keys = ", ".join(f"{'power' if name == 'time_scale' else 'data'}.{name}" for name in lacking)
        raise InputError(
            f"The pilot does not determine {keys}. Give them. A fit of counts, a 0/1 or a Gaussian outcome in "
            "several subjects does, under correlation=auto or goup."
        )
    return {name: settings[name] for name in PAPER}


def power_table(rows: pd.DataFrame, plan: PowerPlan) -> pd.DataFrame:
    """Return the power for each size, method and term. A replicate without an interval counts as finding nothing."""
    table = []
    for (scenario, method), cell in rows.groupby(["scenario", "method"], sort=False):
        replicates, (subjects, length) = cell["replicate"].nunique(), plan.sizes[str(scenario)]
        for term, term_rows in cell[cell["term"].isin(TERMS)].groupby("term", sort=False):
            usable = term_rows[(term_rows["failure"] == "") & ~term_rows["negative_variance"]]
            excludes_zero = (usable["lower"] > 0) | (usable["upper"] < 0)
            power, mcse = proportion(int(excludes_zero.sum()), replicates)
            table.append(
                {
                    "subjects": subjects,
                    "rows": length,
                    "method": method,
                    "level": TERMS[str(term)],
                    "effect": plan.effects[str(term)],
                    "replicates": replicates,
                    "power": power,
                    "power_mcse": mcse,
                    "na_percent": 100 * (1 - len(usable) / replicates),
                }
            )
    return pd.DataFrame(table)
