"""A power study as sentences and tables."""

from collections.abc import Iterator

import pandas as pd

from longseq.base.quoting import printable
from longseq.render.formatting import fixed
from longseq.render.grid import Grid
from longseq.study.power import Plan

WANTED = 0.8


def power_lead(table: pd.DataFrame, plan: Plan, confidence: float) -> list[str]:
    assumed = ", ".join(f"{name}={value:g}" for name, value in plan.assumptions.items())
    lines = [
        f"Power of a two-sided {100 * (1 - confidence):.3g}% test, from {table['replicates'].max():,} synthetic "
        "studies of each size. Monte Carlo errors are in brackets.",
        f"Assumed: {assumed} rows.",
    ]
    if table["na_percent"].any():
        lines.append(
            f"Up to {table['na_percent'].max():.1f}% of the fits failed, and count as finding nothing."
        )
    return lines


def power_parts(table: pd.DataFrame, plan: Plan) -> Iterator[tuple[str, pd.DataFrame, Grid, str]]:
    """For each effect and method: a title, its rows, their grid, and what they come to."""
    for (level, method), own in table.groupby(["level", "method"], sort=False):
        title = f"{str(level).capitalize()}-level {plan.effect} of {own['effect'].iloc[0]:g}"
        cells = own.assign(
            cell=[f"{fixed(p, 2)} ({fixed(e, 2)})" for p, e in own[["power", "power_mcse"]].to_numpy()]
        )
        wide = cells.pivot(index="subjects", columns="rows", values="cell").fillna("")
        grid = Grid(
            ["design", *(f"{rows:,} rows" for rows in wide.columns)],
            [[f"{subjects} subjects", *row] for subjects, row in wide.iterrows()],
        )
        enough = own[own["power"] >= WANTED].sort_values(["subjects", "rows"]).head(1)
        verdict = "".join(
            f"The fewest subjects here with {WANTED:.0%} power: {subjects}, with {rows:,} rows each."
            for subjects, rows in enough[["subjects", "rows"]].to_numpy()
        )
        yield (
            title + f", {method}" * (table["method"].nunique() > 1),
            own,
            grid,
            verdict or f"None of these reaches {WANTED:.0%} power. Raise power.subjects or power.rows.",
        )


def power_text(table: pd.DataFrame, plan: Plan, confidence: float) -> str:
    parts = [f"{printable(title)}\n{grid}\n{verdict}" for title, _, grid, verdict in power_parts(table, plan)]
    return "\n\n".join(["\n".join(power_lead(table, plan, confidence)), *parts])
