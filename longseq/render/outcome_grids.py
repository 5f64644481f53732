"""The layout of the paper's Table 6: for each outcome, estimates with several methods' intervals."""

import pandas as pd

from longseq.render.fit_grids import ratio_cells
from longseq.render.formatting import figure, shown_columns
from longseq.render.grid import Grid


def outcome_grid(rows: pd.DataFrame) -> Grid:
    """One outcome's rows. Each interval stands beside its own estimate, since resampling and `auto` move it."""
    terms, truth = rows.drop_duplicates("term").set_index("term"), f"true_{shown_columns(rows.columns)[0]}"
    columns = [["term", *terms["label"]]]
    if terms[truth].notna().any():
        columns.append(["truth", *map(figure, terms[truth])])
    for method, own in rows.groupby("method", sort=False):
        cells = (ratio_cells(row) for _, row in own.set_index("term").reindex(terms.index).iterrows())
        columns.append([str(method), *(f"{value} ({limits})" for value, limits in cells)])
    header, *body = zip(*columns, strict=True)
    return Grid(header, body)


def truth_line(table: pd.DataFrame) -> str:
    """How many intervals hold the truth, if it is known."""
    shown, lower, upper = shown_columns(table.columns)
    known, kind = table.dropna(subset=f"true_{shown}"), "value" if shown == "estimate" else "ratio"
    covered = known[f"true_{shown}"].between(known[lower], known[upper])
    counts = [
        f"{method} {own.sum()} of {len(own)}" for method, own in covered.groupby(known["method"], sort=False)
    ]
    return f"Intervals that hold the true {kind}: {', '.join(counts)}." if counts else ""
