"""The sentences about a fit, which the report shares, and the fit as the terminal shows it."""

from collections.abc import Iterator, Mapping
from importlib import metadata
from textwrap import shorten

from longseq.base.quoting import counted, printable
from longseq.core.checks.choice import Choice
from longseq.render import fit_grids, varying_text
from longseq.render.fit_grids import DISAGREEMENT_MARK
from longseq.render.formatting import plural, significant
from longseq.render.grid import Grid, markdown_table, markdown_text
from longseq.results.result import Result
from longseq.results.summary import accounting, resampling_settings

MOST_ROWS_DESCRIBED = 20  # A tracked run's description has no more rows of the headline.


def fit_text(result: Result) -> str:
    blocks = (_lines(part) if isinstance(part, list) else str(part) for part in fit_parts(result))
    return "\n\n".join(block for block in blocks if block)


def fit_parts(result: Result) -> Iterator[Grid | list[str]]:
    """Yield what the terminal and a notebook show of a fit, in order: tables, and groups of lines."""
    options = " ".join(
        f"{group}={name}" for group, name in result.options if (group, name) != ("family", "poisson")
    )
    if release := result.method.rules.release:
        options += f" rules={release}"
    yield [data_line(result), model_line(result), options, *choice_lines(result)]
    yield fit_grids.headline_grid(result) if result.headline.keys else fit_grids.coefficient_grid(result)
    yield footnotes(result)
    if (tables := result.varying_tables) is not None:
        yield varying_text.spread_grid(result, tables)
        yield varying_text.spread_sentences(result, tables)
    tests, refusals = fit_grids.joint_test_grid(result)
    if tests.rows:
        yield from (tests, list(refusals))
    if result.requested.contrasts is not None:
        yield fit_grids.contrast_grid(result.requested.contrasts, result.confidence, result.family.effect)
    if result.requested.predictions is not None:
        grid = fit_grids.prediction_grid(*result.requested.predictions, result.confidence)
        is_cut_short = len(result.requested.predictions[1]) > len(grid.rows)
        yield grid
        yield [prediction_meaning(result), "predictions.csv has every row." if is_cut_short else ""]


def run_title_and_description(result: Result) -> tuple[str, str]:
    """Return a tracked run's title, which is the formula and its first estimate, and its description in Markdown."""
    grid = fit_grids.headline_grid(result)
    title = shorten(result.data.model.formula, 100, placeholder=" ...")
    blocks = [markdown_text(line) for line in (model_line(result), data_line(result), *choice_lines(result))]
    if grid.rows:
        term, _, value, limits, *_ = grid.rows[0]
        title += f" | {term}: {value} ({limits})"
        blocks.append(markdown_table(grid.header, grid.rows[:MOST_ROWS_DESCRIBED], grid.left))
    if (tables := result.varying_tables) is not None:
        blocks += map(markdown_text, varying_text.spread_sentences(result, tables))
    if codes := ", ".join(dict.fromkeys(note.code for note in result.warnings)):
        blocks.append(markdown_text(f"Warnings: {codes}"))
    return title, "\n\n".join(blocks)


def _lines(lines: list[str]) -> str:
    return "\n".join(printable(line) for line in lines if line)


def data_line(result: Result) -> str:
    rows, subjects, dropped = accounting(result.data, result.analysis)
    inference = result.analysis.inference
    intercepts = inference.fit.reported_counts
    strata = " and".join(f" in {number:,} {name}" for name, number in intercepts.items())
    sizes = f"{rows:,} rows{strata}, {counted(subjects, 'subject')}"
    if result.events is not None:
        sizes += f", {result.events:,} events"
    lost = f"; rows dropped: {sum(dropped.values()):,}" if dropped else ""
    if strata:  # Rows of strata without events get no note of their own, so they are itemised here.
        lost += "".join(
            f", {n:,} in a {reason}" for reason, n in dropped.items() if reason not in result.data.dropped
        )
    return f"{result.dataset.description}: {sizes}{lost}"


def model_line(result: Result) -> str:
    model = result.data.model
    parts = [
        f"subject {' and '.join(model.ids)}" if model.ids else "one series",
        "in row order" if model.time is None else f"time {model.time}",
        model.exposure and f"exposure {model.exposure}",
        model.trials and f"trials {model.trials}",
        model.weights and f"weights {model.weights}",
        model.strata and f"strata {' and '.join(model.strata)}",
        model.time_effects and f"an intercept for each {model.time_effect_unit}",
        model.varying and f"varying {' and '.join(model.varying)}",
        model.where and f"where {model.where}",
    ]
    return f"{model.formula}   ({', '.join(str(part) for part in parts if part)})"


def time_unit(result: Result) -> str:
    data = result.data
    if data.time_is_date:
        return "days"
    return "rows" if data.model.time is None else f"units of {data.model.time}"


def choice_lines(result: Result) -> list[str]:
    """Return a sentence for each choice that an adaptive option made."""
    lines = []
    for choice in result.analysis.choices:
        rejected = f" over {choice.first_choice}" if choice.switched else ""
        lines.append(f"Chose {_option(choice)}{rejected}: {choice.reason}.")
    return lines


def _option(choice: Choice) -> str:
    return "HC2 between subjects" if choice.group == "subject_variance" else f"{choice.group}={choice.chosen}"


def footnotes(result: Result) -> list[str]:
    """Return the sentences under the main table."""
    inference, data = result.analysis.inference, result.data
    labels = {column.name: column.term_label for column in data.columns}
    lines = []
    alternative = next(iter(result.shown_alternatives.values()), None)  # The table shows the first.
    if alternative is not None and alternative["disagrees"].any():
        safer = "The main" if result.analysis.first_choice else "The independence"
        lines.append(f"{DISAGREEMENT_MARK} The two fits disagree. {safer} estimate needs fewer assumptions.")
    if result.headline.replaced and result.headline.effects:
        lines.append(
            "An effect such as a spline's sums every term that holds its column. The estimates have each coefficient."
        )
    lines += result.headline.omissions
    if data.model.varying:
        lines.append(
            f"Each subject has its own effect of {' and '.join(data.model.varying)}. The table has their mean."
        )
    if result.interpretation:
        if result.method.fixed_effects:
            explanation = "subject_effects=none gives marginal ones, which lie nearer no effect"
        else:
            explanation = "they compare means over all subjects"
        lines.append(f"{plural(result.family.effect)} are {result.interpretation}: {explanation}.")
    if result.confounders:
        lines.append(
            f"Also adjusted for: {', '.join(dict.fromkeys(labels[name] for name in result.confounders))}."
        )
    if parameters := inference.fit.covariance.parameters:
        lines.append(f"Working correlation (time in {time_unit(result)}): {_listing(parameters)}.")
    if bounded := [name for name in result.analysis.at_bound if name in parameters]:
        lines[-1] += f" On a bound: {', '.join(bounded)}."
    if inference.variance.settings:
        lines.append(f"Variance: {_listing(inference.variance.settings)}.")
    if settings := resampling_settings(result.analysis):
        lines.append(f"Resampling: {_listing(settings)}.")
    return lines


def prediction_meaning(result: Result) -> str:
    """Return the sentences that say whom the predictions are for."""
    model = result.data.model
    averaged = "They are averaged over the strata." if model.strata else ""
    if model.time_effects:
        averaged = f"They are at the average time. {averaged}".rstrip()
    if result.data.is_single_series:
        return f"Predictions are for this series. {averaged}".rstrip()
    if result.method.fixed_effects:
        typical = "the mean intercept and effects" if model.varying else "the mean intercept"
        return (
            f"Predictions are for a typical subject, one with {typical}. "
            f"{averaged or 'subject_effects=none gives the mean over subjects.'}"
        )
    return "Predictions are means over subjects."


def methods_paragraph(result: Result) -> str:
    """Return what was run, in the words of a paper's methods section."""
    method, inference, model = result.analysis.method, result.analysis.inference, result.data.model
    rows, subjects, _ = accounting(result.data, result.analysis)
    correlation = method.describe_correlation(inference.fit.covariance)
    offset = f" and the logarithm of {model.exposure} as an offset" if model.exposure else ""
    trials = f", out of {model.trials} trials" if model.trials else ""
    weights = f", weighted by {model.weights}" if model.weights else ""
    selection = f", in the rows where {model.where}" if model.where else ""
    family, link = result.family, result.family.link_name
    sentences = [
        f"We modelled {result.data.outcome_name} in {rows:,} observations of {counted(subjects, 'subject')} by "
        f"{family.describe()} generalized estimating equations (Liang and Zeger 1986, Biometrika 73, 13) with "
        f"{'an' if link[0] in 'aeiou' else 'a'} {link} link{offset}{trials}{weights}, "
        "following Zhang, Albert and Simons-Morton (2012, Annals of Applied Statistics 6, 27).",
        f"The formula was {model.formula}{selection}.",
        f"The fit had {inference.absorbed.describe(model)}, and used {correlation}.",
    ]
    if result.interpretation:
        sentences.append(f"{plural(family.effect)} are {result.interpretation}.")
    if result.analysis.method.resampling.draws:
        sentences.append(
            "Estimates and variances were combined by within-cluster resampling (Hoffman, Sen and Weinberg 2001, "
            f"Biometrika 88, 1121) over {result.analysis.method.resampling.describe()} (seed {result.seed.root})."
        )
    intervals = f"{100 * result.confidence:g}% intervals"
    if (tables := result.varying_tables) is None:
        sentences.append(f"Standard errors and {intervals} came from {method.variance.describe()}.")
    else:
        sentences += varying_text.methods_sentences(result, tables)
        if len(tables.effects.slopes.layout.common):
            sentences.append(
                f"The other observation-level terms had {intervals} from {method.variance.describe()}."
            )
    if (stage_two := inference.between_subjects) is not None:
        weighting = "iteratively reweighted" if method.subject_effects.reweighted else "ordinary"
        intervals = f"t intervals on {stage_two.df} degrees of freedom"
        if method.subject_effects.slope_error and len(inference.slopes):
            intervals = (
                f"t intervals that combined their spread ({stage_two.df} df) with the error of the "
                "observation-level coefficients, by Welch's method"
            )
        sentences.append(
            f"Subject-level terms were estimated by {weighting} least squares of the subjects' effects, "
            f"with {intervals}."
        )
        if model.strata:
            sentences.append(
                "A subject's effect was the intercept that matched its mean over all its strata."
            )
        if uninformative := len(inference.panel.lengths) - inference.panel.informative_count:
            treatment = (
                "credited with half an event there"
                if method.subject_effects.zero_events == "half"
                else "left out"
            )
            sentences.append(
                f"Subjects {family.uninformative_words.past} ({uninformative}) were {treatment}."
            )
    if len({column.term for column in result.data.columns}) < len(result.data.columns):
        sentences.append(
            "Terms of several columns had Wald F tests; at the observation level, with finite degrees of freedom, "
            f"the reference {inference.variance.describe_reference()}."
        )
    if result.analysis.independence is not None:
        sentences.append(
            "The estimates were compared with those under working independence, which remain consistent when a mean "
            "depends on other observations' covariates (Pepe and Anderson 1994, "
            "Communications in Statistics B 23, 939)."
        )
    sentences += [_choice_sentence(choice) for choice in result.analysis.choices]
    if result.dataset.synthetic:
        sentences.append("The data are synthetic.")
    rules = f", with the rules of release {method.rules.release}" if method.rules.release else ""
    return " ".join([*sentences, f"The software was longseq {metadata.version('longseq')}{rules}."])


def _choice_sentence(choice: Choice) -> str:
    if choice.group == "subject_variance":
        return f"Subject-level intervals used HC2 and Satterthwaite's df where those were wider: {choice.reason}."
    component = "working correlation" if choice.group == "correlation" else "variance estimator"
    decision = (
        f"replaced {choice.first_choice} by {choice.chosen}" if choice.switched else f"kept {choice.chosen}"
    )
    return f"The {component} was left to the software's checks, which {decision}: {choice.reason}."


def _listing(values: Mapping[str, float]) -> str:
    return ", ".join(
        f"{name}={value if isinstance(value, int) else significant(value)}" for name, value in values.items()
    )
