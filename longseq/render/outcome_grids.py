"""The layout of the paper's Table 6: for each outcome, estimates with several methods' intervals."""

from collections.abc import Mapping

import pandas as pd

from longseq.render.fit_grids import ratio_cells
from longseq.render.formatting import MISSING, figure, shown_columns
from longseq.render.grid import Grid


def outcome_grid(rows: pd.DataFrame, correlations: Mapping[str, str]) -> Grid:
    """One outcome's rows of table.csv. Methods with the same working correlation share the first's ratio."""
    by_method = {str(method): own.set_index("term") for method, own in rows.groupby("method", sort=False)}
    terms = rows.drop_duplicates("term").set_index("term")
    columns = {"term": terms["label"].tolist()}
    shown = shown_columns(rows.columns)[0]
    if terms[f"true_{shown}"].notna().any():
        columns["truth"] = [figure(value) for value in terms[f"true_{shown}"]]
    for correlation in dict.fromkeys(correlations[method] for method in by_method):
        for method, own in by_method.items():
            if correlations[method] == correlation:
                cells = [
                    ratio_cells(own.loc[term]) if term in own.index else [MISSING] * 2 for term in terms.index
                ]
                columns.setdefault(
                    f"{'estimate' if shown == 'estimate' else 'ratio'} ({correlation})",
                    [value for value, _ in cells],
                )
                columns[f"{method} "] = [
                    limits for _, limits in cells
                ]  # the space keeps any name apart from ours
    return Grid([title.strip() for title in columns], list(zip(*columns.values(), strict=True)))


def truth_line(table: pd.DataFrame) -> str:
    """How many intervals hold the truth, if it is known."""
    shown, lower, upper = shown_columns(table.columns)
    known, kind = table.dropna(subset=f"true_{shown}"), "value" if shown == "estimate" else "ratio"
    covered = known[f"true_{shown}"].between(known[lower], known[upper])
    counts = [
        f"{method} {own.sum()} of {len(own)}" for method, own in covered.groupby(known["method"], sort=False)
    ]
    return f"Intervals that hold the true {kind}: {', '.join(counts)}." if counts else ""
