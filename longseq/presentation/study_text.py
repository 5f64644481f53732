"""A study's results as tables."""

import pandas as pd

from longseq.presentation.figures import MISSING, figure, fixed
from longseq.presentation.grid import Grid

SHOWN = {
    "bias": ("bias", 3),
    "sd": ("SD", 3),
    "median_se": ("median SE", 3),
    "coverage": ("coverage", 3),
    "median_width": ("median width", 3),
    "na_percent": ("% failed", 1),
}


def summary_grid(summary: pd.DataFrame) -> Grid:
    """One term's rows, each measure with its Monte Carlo error in brackets."""
    shown = dict(SHOWN)
    if summary["negative_variance_percent"].fillna(0).any():
        shown["negative_variance_percent"] = ("% negative variance", 1)
    shown = {name: style for name, style in shown.items() if summary[name].notna().any()}
    rows = [
        [row["scenario"], row["method"], f"{row['truth']:.4g}"]
        + [
            MISSING
            if pd.isna(row[name])
            else f"{fixed(row[name], places)} ({fixed(row[f'{name}_mcse'], places)})"
            for name, (_, places) in shown.items()
        ]
        for _, row in summary.iterrows()
    ]
    return Grid(["scenario", "method", "truth", *(title for title, _ in shown.values())], rows, left=2)


def failure_grid(failures: pd.DataFrame) -> Grid:
    columns = ["scenario", "method", "failure", "replicates", "first_replicate"]
    return Grid(
        ["scenario", "method", "reason", "replicates", "first"],
        failures[columns].astype(str).to_numpy().tolist(),
        3,
    )


def study_text(summary: pd.DataFrame, failures: pd.DataFrame) -> str:
    parts = [
        f"{summary['replicates'].max():,} replicates of synthetic data. Monte Carlo errors are in brackets."
    ]
    for term, rows in summary.groupby("term", sort=False):
        parts.append(f"{Grid([f'Term: {term}'], [])}\n{summary_grid(rows)}")
    if len(failures):
        parts.append(
            "failures.csv gives the reason for each failure, and study.replay=N runs a replicate again."
        )
    return "\n\n".join(parts)


def replay_text(rows: pd.DataFrame) -> str:
    numbers = ["truth", "estimate", "se", "df", "lower", "upper"]
    cells = [
        [row["scenario"], row["method"], row["term"], *(figure(row[name], 6) for name in numbers)]
        for _, row in rows.iterrows()
    ]
    remarks = rows.assign(remark=rows["failure"].where(rows["failure"] != "", rows["warnings"]))
    remarks = remarks.loc[remarks["remark"] != "", ["method", "remark"]].drop_duplicates()
    text = str(Grid(["scenario", "method", "term", *numbers], cells, left=3))
    return (
        f"{text}\n\n{Grid(['method', 'failure or warnings'], remarks.to_numpy().tolist(), 2)}"
        if len(remarks)
        else text
    )
