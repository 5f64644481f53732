"""report.html of several outcomes by several methods."""

from collections.abc import Mapping, Sequence

import pandas as pd

from longseq.base.notes import LongseqError, Note
from longseq.render.fit_text import methods_paragraph
from longseq.render.formatting import plural
from longseq.render.grid import Grid
from longseq.render.plots.forest import forest_plot
from longseq.render.plots.style import Picture, plot_style
from longseq.render.report.page import Alert, Section, alert, render
from longseq.results.result import Result


def outcomes_page(
    lead: Sequence[str],
    grids: Mapping[str, Grid],
    headline: pd.DataFrame,
    found: Mapping[tuple[str, str], Result],
    notes: Sequence[tuple[str, Note]],
    failed: Mapping[tuple[str, str], LongseqError],
) -> str:
    (outcome, _), first = next(iter(found.items()))
    alerts = [alert(note, where) for where, note in notes]
    alerts += [Alert(f"No result ({', '.join(key)})", str(error)) for key, error in failed.items()]
    sections = [Section(title, [grid]) for title, grid in grids.items()]
    sections.append(Section("Warnings", alerts or ["The checks raised no warning."]))
    series = {
        str(name): rows.set_index("term")
        for name, rows in headline[headline["outcome"] == outcome].groupby("method", sort=False)
    }
    if series:
        with plot_style():
            picture = Picture.of(
                forest_plot(
                    series,
                    dict(zip(headline["term"], headline["label"], strict=True)),
                    first.confidence,
                    first.family.effect,
                ),
                f"Each method's intervals for {outcome}.",
            )
        sections.append(Section("Forest plot", [picture]))
    paragraphs = [
        f"{method}: {methods_paragraph(own)}" for (name, method), own in found.items() if name == outcome
    ]
    sections.append(Section("Methods", ["Every outcome was analysed in the same ways.", *paragraphs]))
    return render(
        f"{plural(first.family.effect)} by outcome and method",
        lead,
        sections,
        synthetic=first.dataset.synthetic,
    )
