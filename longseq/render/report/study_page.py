"""report.html of a study."""

from collections.abc import Collection, Sequence

import pandas as pd

from longseq.render.formatting import fixed
from longseq.render.grid import Grid
from longseq.render.plots.study_plots import coverage_and_width, power_curves, zip_plot
from longseq.render.plots.style import plot_style
from longseq.render.power_text import WANTED, power_lead, power_parts
from longseq.render.report.page import Block, Section, alert, render
from longseq.render.study_text import failure_grid, summary_grid
from longseq.study.power import Plan

MOST_TERMS_DRAWN = 4


def study_page(
    rows: pd.DataFrame,
    summary: pd.DataFrame,
    warnings: pd.DataFrame,
    failures: pd.DataFrame,
    confidence: float,
    lead: Sequence[str],
    placebos: Collection[str],
    *,
    synthetic: bool,
) -> str:
    intervals = rows[(rows["failure"] == "") & ~rows["parameter"]]
    drawn = intervals["term"].unique()[:MOST_TERMS_DRAWN].tolist()
    sections = []
    with plot_style():
        for term, own in summary.groupby("term", sort=False):
            blocks: list[Block] = []
            if term in drawn:
                blocks += [
                    coverage_and_width(own, confidence),
                    zip_plot(intervals[intervals["term"] == term], confidence),
                ]
            sections.append(Section(f"Term: {term}", [*blocks, summary_grid(own, placebo=term in placebos)]))
    lead = [*lead, "Failed fits are counted, and then left out of the other measures."]
    title = "Placebo study" if placebos else "Simulation study"
    return render(title, lead, [*sections, *_troubles(warnings, failures)], synthetic=synthetic)


def power_page(
    table: pd.DataFrame, plan: Plan, warnings: pd.DataFrame, failures: pd.DataFrame, confidence: float
) -> str:
    with plot_style():
        sections = [
            Section(title, [verdict, grid, power_curves(own, WANTED)])
            for title, own, grid, verdict in power_parts(table, plan)
        ]
    sections = [Section("The pilot", list(map(alert, plan.notes))), *sections, *_troubles(warnings, failures)]
    return render("Power", power_lead(table, plan, confidence), sections, synthetic=True)


def _troubles(warnings: pd.DataFrame, failures: pd.DataFrame) -> list[Section]:
    rates = [
        [
            row["scenario"],
            row["method"],
            row["warning"],
            f"{fixed(row['percent'], 1)} ({fixed(row['percent_mcse'], 1)})",
        ]
        for _, row in warnings.iterrows()
    ]
    return [
        Section(
            "Warnings",
            [
                Grid(["scenario", "method", "warning", "% of replicates"], rates, 3)
                if rates
                else "None was given."
            ],
        ),
        Section("Failures", [failure_grid(failures) if len(failures) else "No fit failed."]),
    ]
