"""report.html of a fit."""

from longseq.base.notes import LongseqError
from longseq.render import fit_grids, fit_text, varying_text
from longseq.render.formatting import plural, significant
from longseq.render.grid import Grid
from longseq.render.plots import effect_plots, fit_plots, varying_plots
from longseq.render.plots.style import Picture, plot_style
from longseq.render.report.page import Block, Folded, Section, alert, render
from longseq.results.curves import Curve
from longseq.results.result import Result
from longseq.results.summary import accounting

# The curve needs a fit of its own, which would delay a larger report.
MOST_ROWS_FOR_UNASKED_CURVE = 1_000_000


def fit_page(result: Result) -> str:
    has_several_subjects = not result.data.is_single_series
    with plot_style():
        sections = [
            Section("Results", _results(result)),
            Section(
                "Warnings", [alert(note) for note in result.warnings] or ["The checks raised no warning."]
            ),
            Section(
                "Forest plot", [Picture.of(*effect_plots.forest(result))] if result.headline.keys else []
            ),
            Section("Each subject's own effect", _varying(result)),
            Section("Adjusted effects", list(effect_plots.pictures(result))),
            Section("Tests, contrasts and predictions", _tests_and_predictions(result)),
            Section("Subjects", list(fit_plots.subject_sizes(result))),
            Section("Serial correlation", [fit_plots.serial_correlation(result)]),
            Section(f"Marginal {result.family.quantity} curve, not adjusted", _curve(result)),
            Section("Subject effects", list(fit_plots.subject_effects(result))),
            Section("Residuals", [*fit_plots.residuals(result), *_criteria(result)]),
            Section("Influence", [fit_plots.influence(result)] if has_several_subjects else []),
            Section("Rows used and dropped", [_row_counts(result)]),
            Section("Methods", [fit_text.methods_paragraph(result)]),
        ]
    lead = [fit_text.data_line(result), fit_text.model_line(result), *fit_text.choice_lines(result)]
    return render(
        f"{plural(result.family.effect)} for {result.data.outcome_name}",
        lead,
        sections,
        synthetic=result.dataset.synthetic,
    )


def _results(result: Result) -> list[Block]:
    coefficients = fit_grids.coefficient_grid(result)
    if not result.headline.keys:
        return [coefficients, *fit_text.footnotes(result)]
    meaning = (
        f"Each {result.family.effect} compares a level with the reference level, or the two values named, or is "
        "for a rise of one unit, with the other terms held."
    )
    if result.analysis.inference.between_subjects is not None:
        meaning += (
            " Observation-level terms compare a subject with itself; subject-level terms compare subjects."
        )
    if result.headline.holds_at:
        meaning += (
            " A row with \N{MULTIPLICATION SIGN} says how far one term's effect changes with the other."
        )
    grid = fit_grids.headline_grid(result)
    return [
        meaning,
        grid,
        *fit_text.footnotes(result),
        Folded("Every coefficient, on the scale of the link", coefficients),
    ]


def _varying(result: Result) -> list[Block]:
    if (tables := result.varying_tables) is None:
        return []
    return [
        *varying_text.spread_sentences(result, tables),
        varying_text.spread_grid(result, tables),
        "The SD is that of the subjects' true effects. I\N{SUPERSCRIPT TWO} is the share of a typical estimate's "
        "variance that is due to true differences, and p tests whether there are any.",
        *varying_plots.pictures(result, tables),
    ]


def _criteria(result: Result) -> list[str]:
    if result.varying_tables is not None:
        return []
    return [
        f"Scaled QIC {result.qic_scaled:,.1f}, for choosing terms; CIC {significant(result.cic)}, for choosing a "
        f"correlation; QIC {result.qic:,.1f}. Smaller is better, between fits to the same rows."
    ]


def _tests_and_predictions(result: Result) -> list[Block]:
    tests, refusals = fit_grids.joint_test_grid(result)
    blocks: list[Block] = (
        ["A joint test asks whether a term of several columns has any effect.", tests, *refusals]
        if tests.rows
        else []
    )
    if result.requested.contrasts is not None:
        blocks.append(
            fit_grids.contrast_grid(result.requested.contrasts, result.confidence, result.family.effect)
        )
    if result.requested.predictions is not None:
        grid = fit_grids.prediction_grid(*result.requested.predictions, result.confidence)
        meaning = fit_text.prediction_meaning(result)
        if len(result.requested.predictions[1]) > len(grid.rows):
            meaning += " predictions.csv has every row."
        blocks += [grid, meaning]
    return blocks


def _curve(result: Result) -> list[Block]:
    """Return the picture of the curve that was asked for, or else of one over time, or why there is none."""
    if result.requested.curve is not None:
        return [fit_plots.rate_curve(*result.requested.curve, result)]
    time = result.data.model.time
    rows = result.analysis.inference.panel.rows
    if not rows.are_in_memory:
        return []
    if time is None or len(rows) > MOST_ROWS_FOR_UNASKED_CURVE:
        return ["Set curve.over to a numeric column to see the marginal mean along it."]
    try:
        return [fit_plots.rate_curve(Curve(time), result.rate_curve(time), result)]
    except LongseqError as error:
        return [f"No curve over {time} could be fitted. {error}"]


def _row_counts(result: Result) -> Grid:
    used, _, dropped = accounting(result.data, result.analysis)
    counts = {
        "read": result.data.rows_read,
        **{f"dropped: {reason}": n for reason, n in dropped.items()},
        "used": used,
    }
    return Grid(["rows", "number"], [[name, f"{number:,}"] for name, number in counts.items()])
