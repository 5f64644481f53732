"""Writes the tables of docs/coverage.md from the studies' results."""

import pandas as pd
from pages import HERE, fill, table

METHODS = ["default", "independence_cr2", "independence_robust", "blocks"]
PAPERS = ["short", "long", "varying", "short_mean_1", "long_mean_1", "varying_mean_1"]
HARDER = ["gamma_5", "ten_subjects", "rare_events", "unequal_bursts", "nonzero_effects", "binary_covariate"]
WRONG_MODEL = ["two_scales", "two_state", "random_slopes"]
LAGGED = ["lagged_effect", "persistent_lag_weak", "persistent_lag_medium", "persistent_lag_strong"]
SHOCKS = ["weak_shared_shocks", "shared_shocks"]
SUBJECT_LEVEL = ["x_goes_with_z", "unequal_spread"]
OUTCOMES = ["cancelled", "late60"]


def read(name: str, *index: str) -> pd.DataFrame:
    return pd.read_csv(HERE / "results" / f"{name}.csv", index_col=list(index))


def both(row: pd.Series) -> str:
    return f"{row['coverage']:.3f} ({row['median_width']:.2f})"


def scenario_table(summary: pd.DataFrame, scenarios: list[str]) -> str:
    rows = []
    for name in scenarios:
        slope = {method: summary.loc[name, method, "x"] for method in METHODS}
        default = slope["default"]
        ratio = default["median_width"] / slope["blocks"]["median_width"]
        alpha = summary.loc[name, "default", "z"]["coverage"]
        of_default = [f"{default['bias']:z.3f}", f"{ratio:.2f}", f"{default['switched_percent']:.1f}"]
        rows.append(
            [name, *map(both, slope.values()), *of_default, f"{default['na_percent']:.2f}", f"{alpha:.3f}"]
        )
    header = ["scenario", *METHODS, "bias", "width / blocks", "% switched", "% failed", "coverage of α"]  # noqa: RUF001
    return table(header, rows)


def broken_table(summary: pd.DataFrame, scenarios: list[str], term: str, others: list[str]) -> str:
    rows = [
        [
            name,
            *(both(summary.loc[name, method, term]) for method in ("default", *others)),
            f"{summary.loc[name, 'default', term]['switched_percent']:.1f}",
        ]
        for name in scenarios
    ]
    return table(["scenario", "default", *others, "% switched"], rows)


def placebo_table() -> str:
    methods, rows = ["default", "goup_cr2", "independence_robust"], []
    summaries = {outcome: read(f"placebo_{outcome}", "scenario", "method") for outcome in OUTCOMES}
    for kind in summaries[OUTCOMES[0]].index.unique(0):
        for outcome, summary in summaries.items():
            cells = summary.loc[kind]
            ratio = cells["median_width"]["default"] / cells["median_width"]["goup_cr2"]
            rates = [f"{cells['rejection_rate'][name]:.3f}" for name in methods]
            rows.append([kind, outcome, *rates, f"{cells['width_over_sd']['default']:.2f}", f"{ratio:.2f}"])
    return table(["placebo", "outcome", *methods, "width over SD", "width / goup_cr2"], rows, left=2)


def precision_table(name: str, term: str, measure: str, *, power: bool = False) -> str:
    """Cells give the measure, with the width over 3.92 SD in brackets."""
    summary = read(name, "term", "scenario", "method").loc[term]
    methods, rows = list(summary.index.unique(1)), []
    for scenario in summary.index.unique(0):
        cells = summary.loc[scenario]
        row = [
            scenario,
            *(f"{cells[measure][method]:.3f} ({cells['width_over_sd'][method]:.2f})" for method in methods),
        ]
        if power:
            row += [f"{cells['rejection_rate'][method]:.2f}" for method in methods[:2]]
        rows.append(row)
    powers = [f"power of {method}" for method in methods[:2]] if power else []
    return table(["scenario", *methods, *powers], rows)


def series_table() -> str:
    summary = read("series", "scenario", "method", "term")
    methods = list(summary.index.unique(1))
    rows = [
        [
            name,
            *(both(summary.loc[name, method, "x"]) for method in methods),
            f"{summary.loc[name, 'default', 'x']['bias']:z.3f}",
        ]
        for name in summary.index.unique(0)
    ]
    return table(["scenario", *methods, "bias"], rows)


def family_table() -> str:
    summary, rows = read("families", "scenario", "method", "term"), []
    for name in summary.index.unique(0):
        default, plain = (summary.loc[name, method, "x"] for method in ("default", "independence_cr2"))
        ratio, alpha = (
            default["median_width"] / plain["median_width"],
            summary.loc[name, "default", "z"]["coverage"],
        )
        rows.append(
            [name, both(default), both(plain), f"{ratio:.3f}", f"{default['bias']:z.3f}", f"{alpha:.3f}"]
        )
    header = ["scenario", "default", "independence_cr2", "ratio of widths", "bias", "coverage of α"]  # noqa: RUF001
    return table(header, rows)


def varying_table(spread: str) -> str:
    """Return the scenarios in which the subjects' effects are the `same`, or those in which they `differ`."""
    summary, rows = read("varying", "scenario", "method", "term"), []
    intervals = ["x: a subject", "x: a subject, shrunk", "x", "x: a new subject"]
    for name in summary.index.unique(0):
        if name.endswith(spread):
            default, usual = (summary.loc[name].loc[method] for method in ("default", "quasi_poisson"))
            rows.append(
                [
                    name.removesuffix(f"_{spread}"),
                    *(both(default.loc[term]) for term in intervals),
                    f"{default.loc['x: test of SD', 'rejection_rate']:.3f}",
                    f"{usual.loc['x: a subject', 'coverage']:.3f}",
                    f"{usual.loc['x: test of SD', 'rejection_rate']:.3f}",
                ]
            )
    header = ["scenario", "a subject", "shrunken", "the mean", "a new subject", "test"]
    return table([*header, "a subject, usual", "test, usual"], rows)


def time_effects_table() -> str:
    summary, rows = read("time_effects", "scenario", "method"), []
    for kind in ("row", "own_spells"):
        reference = summary.loc[(f"{kind}_without", "independence_cr2"), "median_width"]
        for scenario, absorbed in ((kind, "yes"), (f"{kind}_without", "no")):
            cells = summary.loc[scenario, "default"]
            rows.append(
                [
                    kind,
                    absorbed,
                    f"{cells['rejection_rate']:.3f}",
                    f"{cells['width_over_sd']:.2f}",
                    f"{cells['median_width'] / reference:.2f}",
                ]
            )
    header = ["placebo", "time effects", "false positives", "width over SD", "width / independence"]
    return table(header, rows, left=2)


def sections() -> dict[str, str]:
    summary = read("coverage", "scenario", "method", "term")
    mean = sum(summary.loc[name, "default", "x"]["coverage"] for name in PAPERS) / len(PAPERS)
    parameters = [
        [name, f"{row['truth']:g}", *(f"{row[m]:.2f} ({row[f'{m}_mcse']:.2f})" for m in ("bias", "sd"))]
        for name in ("sigma_c2", "sigma_e2", "gamma")
        for row in [summary.loc["long", "default", name]]
    ]
    others = read("alternatives", "method", "term")
    alternatives = [
        [name, both(others.loc[name, "x"]), both(others.loc[name, "z"])] for name in others.index.unique(0)
    ]
    return {
        "design": f"{scenario_table(summary, PAPERS)}\n\nThe default's mean coverage in these six is {mean:.3f}.",
        "harder": scenario_table(summary, HARDER),
        "wrong": scenario_table(summary, WRONG_MODEL),
        "placebos": placebo_table(),
        "totals": precision_table("placebo_totals", "placebo", "rejection_rate"),
        "time effects": time_effects_table(),
        "same": varying_table("same"),
        "differ": varying_table("differ"),
        "interrupted": precision_table("interrupted", "x", "coverage", power=True),
        "terms in time": precision_table("shocks", "x", "coverage"),
        "families": family_table(),
        "series": series_table(),
        "lagged": broken_table(summary, LAGGED, "x", ["goup_cr2", "independence_cr2"]),
        "shocks": broken_table(summary, SHOCKS, "x", ["goup_cr2", "two_way"]),
        "subjects": broken_table(summary, SUBJECT_LEVEL, "z", ["goup_cr2"]),
        "parameters": table(["parameter", "truth", "bias (MCSE)", "SD (MCSE)"], parameters),
        "alternatives": table(["method", "β", "α"], alternatives),  # noqa: RUF001
    }


if __name__ == "__main__":
    fill("coverage.md", sections())
