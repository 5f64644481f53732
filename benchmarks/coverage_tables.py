"""Writes the tables of docs/coverage.md from the results of `experiment=coverage` and `alternatives`."""

import pandas as pd
from pages import HERE, fill, table

METHODS = ["default", "independence_cr2", "independence_robust", "blocks"]
PAPERS = ["short", "long", "varying", "short_mean_1", "long_mean_1", "varying_mean_1"]
HARDER = ["gamma_5", "ten_subjects", "rare_events", "unequal_bursts", "nonzero_effects", "binary_covariate"]
WRONG_MODEL = ["two_scales", "two_state", "random_slopes"]
REMEDIES = {
    "lagged_effect": ("methods_disagree", "independence_cr2"),
    "shared_shocks": ("shared_shocks", "two_way"),
}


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
        own = [f"{default['bias']:z.3f}", f"{ratio:.2f}", f"{default['na_percent']:.2f}", f"{alpha:.3f}"]
        rows.append([name, *map(both, slope.values()), *own])
    return table(["scenario", *METHODS, "bias", "width / blocks", "% failed", "coverage of α"], rows)  # noqa: RUF001


def warning_table(summary: pd.DataFrame, rates: pd.Series) -> str:
    rows = []
    for name, (warning, remedy) in REMEDIES.items():
        false_alarms = [rates.get((scenario, "default", warning), 0) for scenario in PAPERS]
        rows.append(
            [
                name,
                f"`{warning}`",
                f"{rates[name, 'default', warning]:.1f}%",
                f"{min(false_alarms):.1f}% to {max(false_alarms):.1f}%",
                both(summary.loc[name, "default", "x"]),
                f"{remedy}: {both(summary.loc[name, remedy, 'x'])}",
            ]
        )
    return table(
        ["scenario", "warning", "fires", "fires in the paper's design", "default", "remedy"], rows, left=2
    )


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
        "broken": scenario_table(summary, list(REMEDIES)),
        "warnings": warning_table(
            summary, read("coverage_warnings", "scenario", "method", "warning")["percent"]
        ),
        "parameters": table(["parameter", "truth", "bias (MCSE)", "SD (MCSE)"], parameters),
        "alternatives": table(["method", "β", "α"], alternatives),  # noqa: RUF001
    }


if __name__ == "__main__":
    fill("coverage.md", sections())
