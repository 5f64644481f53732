"""Refusing designs that have no finite, unique estimate: aliased terms and separated ones."""

from collections.abc import Sequence
from itertools import compress

import numpy as np

from longseq.base.arrays import Flags, Floats, Integers
from longseq.base.notes import InputError
from longseq.base.parallel import Map
from longseq.base.quoting import quote_all
from longseq.core.kernels.chunks import chunks
from longseq.core.panel.panel import Panel
from longseq.core.panel.sample import Sample
from longseq.data.expressions.syntax import as_written

ALIASED = 1e-11  # the share of a column's sum of squares that the columns before it leave unexplained


def check_sample(panel: Panel, sample: Sample, threads: Map) -> None:
    names = panel.named(panel.observation_columns) if sample.fixed_effects else list(panel.names)
    if sample.stratum is not None:
        _refuse_absorbed(panel, sample.spread, names)
        sample = sample.split.sample
    # With two ends to the range no row is safely inside it, and only the fit itself can show separation.
    has_events = (sample.count > panel.family.lower) | panel.family.is_bounded

    def products(chunk: tuple[int, int]) -> Floats:
        sequences, rows = sample.clusters.part(*chunk)
        design, events = sample.design[rows], np.flatnonzero(has_events[rows])
        at_events = design.take(events, axis=0)
        if sample.fixed_effects:
            at_events -= at_events[_first_event(events, sequences.starts)[sequences.owner[events]]]
        return np.stack((design.T @ design, at_events.T @ at_events))

    everywhere, at_events = np.sum(threads(products, chunks(sample.clusters.starts)), axis=0)
    _refuse_aliased(everywhere, names, within=sample.fixed_effects, panel=panel)
    directions = _null_space(at_events, np.diag(everywhere))
    if directions.size:
        along = sample.design @ directions
        if sample.fixed_effects:
            events = np.flatnonzero(has_events)
            along -= along[events[_first_event(events, sample.clusters.starts)]][sample.clusters.owner]
        _refuse_separated(along[~has_events], directions * sample.spread[:, None], names, "rows")


def check_subject_design(design: Floats, has_events: Flags, names: Sequence[str], panel: Panel) -> None:
    products = design.T @ design
    _refuse_aliased(products, names, within=False, panel=panel)
    directions = _null_space(design[has_events].T @ design[has_events], np.diag(products))
    if directions.size:
        loadings = directions * np.sqrt(np.diag(products))[:, None]
        _refuse_separated(design[~has_events] @ directions, loadings, names, "subjects")


def separated(direction: Floats, names: Sequence[str]) -> InputError:
    involved = list(compress(names, np.abs(direction) > 0.01 * np.abs(direction).max()))
    involved = [name for name in involved if name != "Intercept"] or involved
    return InputError(
        f"There is separation by {quote_all(involved)}: in some rows that predicts the outcome perfectly, so an "
        "effect would be infinite. Merge a level with another, leave those rows out, or remove the term."
    )


def _refuse_absorbed(panel: Panel, spread: Floats, names: Sequence[str]) -> None:
    if absorbed := list(
        compress(
            names,
            spread <= 1e-9 * np.sqrt(np.einsum("jk,jk->k", panel.design, panel.design) / len(panel.design)),
        )
    ):
        raise InputError(
            f"The strata absorb {quote_all(absorbed)}, which does not vary within any that has events. Remove it "
            "from the formula, where it is adjusted for already, or use longer strata."
        )


def _first_event(events: Integers, starts: Integers) -> Integers:
    return np.searchsorted(events, starts[:-1])


def _null_space(products: Floats, yardstick: Floats) -> Floats:
    """A direction for each column that those before it explain: the column less its regression on them."""
    size = np.sqrt(np.where(yardstick > 0, yardstick, 1))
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


def _refuse_aliased(products: Floats, names: Sequence[str], *, within: bool, panel: Panel) -> None:
    directions = _null_space(products, np.diag(products))
    if not directions.size:
        return
    involved = _involved(
        directions[:, 0] * np.sqrt(np.where(np.diag(products) > 0, np.diag(products), 1)), names
    )
    if within and panel.stratum is None:
        _refuse_reference(involved, panel)
    if len(involved) > 1:
        unit, units = ("subject", "subjects") if panel.stratum is None else ("stratum", "strata")
        where = f" within {units} (as age and time are, once each {unit} has an intercept)" if within else ""
        raise InputError(
            f"The terms {quote_all(involved)} are aliased{where}: one is a combination of the others, or very "
            "nearly, so their effects cannot be told apart. Remove one from the formula, merge levels if an "
            "interaction has an empty cell, or centre a variable that enters with its powers."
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
    """Levels pre and post add up to the treated arm, which is constant within subjects, if control is the reference."""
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


def _refuse_separated(along: Floats, loadings: Floats, names: Sequence[str], units: str) -> None:
    """`along` holds, for units without events, directions in which no unit with events moves.

    If some mixture of them lowers a mean and raises none, the estimate runs off to infinity that way.
    """
    from scipy.optimize import linprog

    size = np.abs(along).max(axis=0)
    along = np.unique((along / size).round(7), axis=0)
    search = linprog(along.sum(axis=0), A_ub=along, b_ub=np.zeros(len(along)), bounds=(-1, 1))
    if search.x is not None and (along @ search.x).min() < -1e-4:
        involved = _involved(loadings @ (search.x / size), names)
        involved = [name for name in involved if name != "Intercept"] or involved
        subject = (
            f"The term {quote_all(involved)} is"
            if len(involved) == 1
            else f"The terms {quote_all(involved)} are"
        )
        raise InputError(
            f"{subject} separated: a level, or its reference level, marks only {units} with no events (or nothing "
            f"else), so a ratio would be 0 or infinite. Merge that level with another, leave those {units} out, "
            "or remove the term."
        )


def _involved(loadings: Floats, names: Sequence[str]) -> list[str]:
    return list(compress(names, np.abs(loadings) > 1e-5 * np.abs(loadings).max()))
