"""Refusing designs that have no finite, unique estimate: aliased terms and separated ones."""

from collections.abc import Sequence
from itertools import compress

import numpy as np

from longseq.base.arrays import Flags, Floats
from longseq.base.notes import InputError
from longseq.base.partitions import Partitions
from longseq.base.quoting import counted, quote_all
from longseq.core.fitting.separation import separating_mixture
from longseq.core.panel.intercepts import Intercepts, NoIntercepts
from longseq.core.panel.panel import Panel
from longseq.core.panel.part import Part
from longseq.core.panel.sample import Sample
from longseq.data.expressions.syntax import as_written

# A column is aliased if the columns before it leave less than this share of its sum of squares unexplained.
ALIASED = 1e-11
# A column takes part in a direction if it has this share of the largest loading. The direction of a fit that ran
# away is rough, and so needs the larger share.
LEAST_LOADING, LEAST_ROUGH_LOADING = 1e-5, 0.01


def check_sample(panel: Panel, sample: Sample) -> None:
    """Refuse a sample in which some columns are aliased, or separate the rows without events from the rest.

    A row is *pinned* if its outcome keeps its mean finite, as an event does. An estimate can run off to infinity
    only in a direction that moves no pinned row, once the intercepts have moved with it.
    """
    intercepts, names = sample.absorbed, panel.named(sample.absorbed.columns(panel))
    sample = sample.as_solved
    if intercepts.has_times:
        _refuse_shared(panel, sample, names)
    _refuse_too_few_rows(sample, len(names))
    family = panel.family

    def cross_products(part: Part) -> tuple[Floats, Floats]:
        design, pinned = part.design, np.flatnonzero(family.pins_mean(part.outcome))
        first_pinned = np.searchsorted(pinned, part.starts[:-1])
        anchor = np.repeat(first_pinned, np.diff(first_pinned, append=len(pinned)))
        in_pinned = intercepts.less_anchors(design.take(pinned, axis=0), anchor)
        return design.T @ design, in_pinned.T @ in_pinned

    of_all, of_pinned = sample.rows.total(cross_products)
    _refuse_aliased(of_all, names, panel, intercepts)
    directions = _null_space(of_pinned, np.diag(of_all))
    if not directions.size:
        return

    def along(part: Part) -> Floats:
        is_pinned = family.pins_mean(part.outcome)
        # Without intercepts a sequence may have no pinned row. It then needs no anchor either.
        pinned = np.append(np.flatnonzero(is_pinned), 0)
        first_pinned = pinned[np.searchsorted(pinned[:-1], part.starts[:-1])]
        moves = intercepts.less_anchors(part.design @ directions, first_pinned[part.sequences.owner])
        moves[is_pinned] = 0
        return moves

    _refuse_separated(
        sample.rows.parts.derived(along), directions * sample.column_rms[:, None], names, "rows"
    )


def check_subject_design(design: Floats, has_events: Flags, names: Sequence[str], panel: Panel) -> None:
    """The same for stage two, whose rows are the subjects."""
    products = design.T @ design
    _refuse_aliased(products, names, panel, NoIntercepts())
    directions = _null_space(design[has_events].T @ design[has_events], np.diag(products))
    if directions.size:
        loadings = directions * np.sqrt(np.diag(products))[:, None]
        _refuse_separated(Partitions.of([design[~has_events] @ directions]), loadings, names, "subjects")


def separated(direction: Floats, names: Sequence[str]) -> InputError:
    """The error for a fit that ran away in this direction."""
    involved = _without_intercept(_involved(direction, names, LEAST_ROUGH_LOADING))
    return InputError(
        f"There is separation by {quote_all(involved)}: in some rows that predicts the outcome perfectly, so an "
        "effect would be infinite. Merge a level with another, leave those rows out, or remove the term."
    )


def _null_space(products: Floats, squares: Floats) -> Floats:
    """A direction for each column that those before it explain: the column less its regression on them.

    What is left of a column is judged as a share of its entry in `squares`.
    """
    size = np.sqrt(np.where(squares > 0, squares, 1))
    remainder, combinations = products / np.outer(size, size), np.eye(len(size))
    explained = []
    for k in range(len(size)):
        if remainder[k, k] <= ALIASED:
            explained.append(k)
            continue
        slopes = remainder[k, k + 1 :] / remainder[k, k]
        remainder[k + 1 :, k + 1 :] -= np.outer(remainder[k + 1 :, k], slopes)
        combinations[:, k + 1 :] -= np.outer(combinations[:, k], slopes)
    return combinations[:, explained] / size[:, None]


def _refuse_shared(panel: Panel, sample: Sample, names: Sequence[str]) -> None:
    """Refuse time intercepts that no two subjects share, and the terms that they absorb, alone or together."""
    crossing, owner = sample.crossing, sample.clusters.owner
    some_owner = np.empty(crossing.times, np.int64)
    some_owner[crossing.time] = owner
    if (some_owner[crossing.time] == owner).all():
        raise InputError(
            "No two subjects are seen at the same time, so model.time_effects leaves none to compare. Give it a "
            "period that they share, such as day or week, or a number in the unit of time."
        )
    rest = crossing.parts(np.ones(len(owner)), sample.design).rest
    products, squares = rest.T @ rest, len(rest) * sample.column_rms**2
    is_shared = (np.diag(products) <= ALIASED * squares) & (squares > 0)
    if terms := dict.fromkeys(panel.columns[column].term for column in panel.observation_columns[is_shared]):
        raise InputError(
            f"The time effects absorb {quote_all(terms)}: whenever subjects are compared, all share its value, or its "
            "change. Remove it from the formula, where it is adjusted for already: write arm + arm:post for "
            "arm * post. To estimate its effect, remove model.time_effects or give that a longer period."
        )
    _refuse_aliased(products, names, panel, sample.absorbed)


def _refuse_too_few_rows(sample: Sample, slopes: int) -> None:
    """With fewer rows than coefficients any terms are aliased, and are not to blame."""
    rows, intercepts = len(sample), sample.absorbed.parameter_count(sample.groups.total)
    if sample.absorbed.has_times:
        intercepts += sample.crossing.times - 1
    if rows < slopes + intercepts:
        among_them = f", counting {counted(intercepts, 'intercept')}" if intercepts else ""
        raise InputError(
            f"There are too few rows: {rows:,} can be fitted, for {slopes + intercepts:,} coefficients{among_them}. "
            "Use more rows, or fewer terms or shorter lags."
        )


def _refuse_aliased(products: Floats, names: Sequence[str], panel: Panel, intercepts: Intercepts) -> None:
    squares = np.diag(products)
    directions = _null_space(products, squares)
    if not directions.size:
        return
    involved = _involved(directions[:, 0] * np.sqrt(np.where(squares > 0, squares, 1)), names)
    if intercepts.one_per_subject:
        _refuse_reference(involved, panel)
    if len(involved) > 1:
        raise InputError(
            f"The terms {quote_all(involved)} are aliased{intercepts.where_aliased}: one is a combination of the "
            "others, or very nearly, so their effects cannot be told apart. Remove one from the formula, merge levels "
            "if an interaction has an empty cell, or centre a variable that enters with its powers."
        )
    column = panel.names.index(involved[0])
    if column in panel.observation_columns:
        raise InputError(
            f"The term {quote_all(involved)} is separated: it varies only within subjects that have no events, "
            "so its effect cannot be estimated. Remove it from the formula, or merge the level with another."
        )
    if panel.subject_design[:, list(panel.subject_columns).index(column)].any():
        cause = "it has the same value in every subject analysed"
    else:
        cause = "it is 0 in every row, as for an empty cell of an interaction"
    raise InputError(
        f"The term {quote_all(involved)} is aliased: {cause}. Remove it from the formula, or merge levels."
    )


def _refuse_reference(involved: Sequence[str], panel: Panel) -> None:
    """Explain the aliasing of a factor's levels, where another reference level would mend it.

    Take a factor with the levels control, pre and post. The dummies pre and post add up to the treated arm, which
    is constant within subjects. So they are aliased beside subject intercepts if control is the reference.
    """
    columns = [panel.columns[panel.names.index(name)] for name in involved]
    term, levels = columns[0].term, [column.level for column in columns]
    if len(columns) < 2 or None in levels or any(column.term != term for column in columns):
        return
    cause = (
        f"Subjects with the levels {quote_all(levels)} of {columns[0].term_label} never have its reference level, so "
        "those cannot each be compared with it within subjects."
    )
    varying = [panel.columns[k].name for k in panel.observation_columns if panel.columns[k].term == term]
    if len(varying) > len(columns):
        raise InputError(
            f"{cause} No choice of ref= mends that. Split it into two columns, as in arm * period."
        )
    factor = as_written(term) if (term,) == columns[0].variables else columns[0].term_label
    raise InputError(f"{cause} Make one of them the reference, as in C({factor}, ref={levels[-1]!r}).")


def _refuse_separated(along: Partitions[Floats], loadings: Floats, names: Sequence[str], units: str) -> None:
    """`along` holds, for units without events, directions in which no unit with events moves.

    If some mixture of them lowers a mean and raises none, the estimate runs off to infinity that way.
    """
    if (mixture := separating_mixture(along)) is not None:
        involved = _without_intercept(_involved(loadings @ mixture, names))
        opening = (
            f"The term {quote_all(involved)} is"
            if len(involved) == 1
            else f"The terms {quote_all(involved)} are"
        )
        raise InputError(
            f"{opening} separated: a level, or its reference level, marks only {units} with no events (or nothing "
            f"else), so a ratio would be 0 or infinite. Merge that level with another, leave those {units} out, "
            "or remove the term."
        )


def _involved(loadings: Floats, names: Sequence[str], least: float = LEAST_LOADING) -> list[str]:
    return list(compress(names, np.abs(loadings) > least * np.abs(loadings).max()))


def _without_intercept(names: list[str]) -> list[str]:
    return [name for name in names if name != "Intercept"] or names
