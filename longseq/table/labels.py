"""Readable names for the columns that formulaic makes."""

import ast
from collections.abc import Collection, Mapping
from itertools import product
from typing import Any

from formulaic.transforms.contrasts import TreatmentContrasts

from longseq.table.factors import Factor
from longseq.table.functions import SPLINES
from longseq.table.table import INTERCEPT, Column

_TIMES = " \N{MULTIPLICATION SIGN} "
_PREFIXES = {"C": "", "factor": "", "relevel": "", "I": "", "poly": "polynomial of "}
_PREFIXES |= dict.fromkeys(SPLINES, "spline of ")


def describe(part: Any, factors: Mapping[str, Factor], dates: Collection[str]) -> list[Column]:
    """The columns of one term, from formulaic's record of how it was coded."""
    own = [factors[factor.expr] for factor in part.term.factors if factor.expr in factors]
    if not own:
        return [INTERCEPT]
    labels = {}
    for scoped in part.scoped_terms:
        pieces = [_labels(factors[each.factor.expr], each.reduced, dates).items() for each in scoped.factors]
        for combination in product(*pieces):
            labels[":".join(name for name, _ in combination)] = _TIMES.join(text for _, text in combination)
    term = ":".join(factor.name for factor in own)
    term_label = _TIMES.join(_title(factor, dates) for factor in own)
    variables = tuple(dict.fromkeys(name for factor in own for name in factor.variables))
    is_spline = any(factor.code.partition("(")[0] in SPLINES for factor in own)
    return [
        Column(name, term, variables, labels.get(name, name), term_label, is_spline) for name in part.columns
    ]


def _title(factor: Factor, dates: Collection[str]) -> str:
    """`g` for `C(g, ref='a')`, and `spline of x` for `bs(x, df=5)`."""
    node, prefix = ast.parse(factor.code, mode="eval").body, ""
    while isinstance(node, ast.Call) and node.args and ast.unparse(node.func) in _PREFIXES:
        prefix, node = prefix + _PREFIXES[ast.unparse(node.func)], node.args[0]
    title = prefix + factor.formula.spell(ast.unparse(node))
    return f"{title} (days)" if title in dates else title


def _labels(factor: Factor, reduced: bool, dates: Collection[str]) -> dict[str, str]:
    """The label of each of a factor's columns, by formulaic's name for it."""
    title, levels, contrasts = _title(factor, dates), list(factor.levels), factor.contrasts
    if factor.fields:
        return {
            f"{factor.name}[{field}]": f"{title}, {number} of {len(factor.fields)}"
            for number, field in enumerate(factor.fields, start=1)
        }
    if not levels:
        return {factor.name: title}
    fields = contrasts.get_coding_column_names(levels, reduced_rank=reduced)
    pattern = contrasts.get_factor_format(levels, reduced_rank=reduced)
    before, after = "", ""
    if reduced and isinstance(contrasts, TreatmentContrasts):
        after = f" vs {next(level for level in levels if level not in fields)}"
    elif reduced:
        before = "contrast "
    return {
        pattern.format(name=factor.name, field=field): f"{title}: {before}{field}{after}" for field in fields
    }
