"""The part that each column plays in a model, which decides how it is read."""

import ast
from collections import defaultdict
from collections.abc import Collection, Iterable, Iterator
from dataclasses import replace
from functools import lru_cache

from longseq.base.notes import InputError
from longseq.data.columns.names import fold
from longseq.data.expressions.syntax import Expression, called
from longseq.data.formula.parsing import Formula, parse_formula
from longseq.data.model import Model, Role

_CATEGORISING = {"C", "factor", "relevel", "ordered"}


def resolve(model: Model) -> Model:
    """The model, checked, with the formula's offset as its exposure."""
    if not model.formula or not isinstance(model.formula, str):
        raise InputError('No formula was given as text. Add "model.formula=COUNT ~ TERMS".')
    formula = parse_formula(model.formula)
    given = model.subject if isinstance(model.subject, list | tuple) else [model.subject]
    ids = tuple(name for own in given if (name := _name("subject", own)))
    if not ids:
        raise InputError("No subject was given. Name the column of subject ids in model.subject.")
    time = _name("time", model.time)
    exposure = formula.exposure if model.exposure is None else _name("exposure", model.exposure)
    if formula.exposure is not None and fold(exposure) != fold(formula.exposure):
        raise InputError(
            f"The formula's offset uses {formula.exposure!r}, but model.exposure is {exposure!r}. Keep one."
        )
    for name in (formula.response, *ids):
        if [formula.response, *ids, time, exposure].count(name) > 1:
            raise InputError(
                f"{name!r} is given as two of count, subject, time and exposure. Name a column for each."
            )
    return replace(model, subject=ids[0] if len(ids) == 1 else ids, time=time, exposure=exposure)


def _name(key: str, given: object) -> str | None:
    if isinstance(given, Iterable) and not isinstance(given, str):
        raise InputError(
            f"The {key} is given as a {type(given).__name__}. Make it a column of the data, and give its name."
        )
    return None if given is None else str(given).strip()


def formula_of(model: Model, header: Collection[object]) -> Formula:
    """As in R, a column called `pi` or `T` takes the constant's place."""
    formula = parse_formula(model.formula)
    if not formula.constants:
        return formula
    names = {*(str(name).strip() for name in header), *formula.variables}
    return parse_formula(model.formula, formula.constants & names)


def roles_of(model: Model, formula: Formula | None = None) -> dict[str, Role]:
    """The columns that a resolved model uses, in the order in which their missing values are counted.

    Without the formula as the data's header settles it, they include the constants that may be columns.
    """
    unsettled, formula = formula is None, formula or parse_formula(model.formula)
    roles = {formula.response: Role.NUMBER, **dict.fromkeys(model.ids, Role.SUBJECT)}
    if model.time is not None:
        roles[model.time] = Role.TIME
    if model.exposure is not None:
        roles[model.exposure] = Role.NUMBER
    for name, role in _roles_in(formula.factors).items():
        roles.setdefault(name, role)
    for name in sorted(formula.constants) if unsettled else ():
        roles.setdefault(name, Role.CONSTANT)
    return roles


@lru_cache(maxsize=256)
def _roles_in(expressions: tuple[Expression, ...]) -> dict[str, Role]:
    uses = defaultdict[str, set[Role]](set)
    for expression in expressions:
        special = dict(_special_uses(expression.tree))
        for name in expression.variables:
            nodes = (node for node in ast.walk(expression.tree) if expression.column_at(node) == name)
            uses[name] |= {special.get(node, Role.COVARIATE) for node in nodes}
    widest_first = (Role.COVARIATE, Role.CATEGORY, Role.COMPARED)
    return {name: min(roles, key=widest_first.index) for name, roles in uses.items()}


def _special_uses(tree: ast.expr) -> Iterator[tuple[ast.AST, Role]]:
    for node in ast.walk(tree):
        match node:
            case ast.Call(args=[first, *_]) if called(node) in _CATEGORISING:
                yield first, Role.CATEGORY
            case ast.Call(args=arguments) if called(node) == "interaction":
                yield from ((argument, Role.CATEGORY) for argument in arguments)
            case ast.Call(func=ast.Attribute(value=owner, attr="isin"), args=[listed]) if _is_text(listed):
                yield owner, Role.COMPARED
            case ast.Compare(
                left=left, ops=[ast.Eq() | ast.NotEq() | ast.In() | ast.NotIn()], comparators=[right]
            ):
                yield from (
                    (own, Role.COMPARED) for own, other in ((left, right), (right, left)) if _is_text(other)
                )


def _is_text(node: ast.expr) -> bool:
    """Text, or a list that starts with some."""
    listed = getattr(node, "elts", None) or (getattr(node, "args", None) if called(node) == "c" else None)
    return isinstance(getattr(listed[0] if listed else node, "value", None), str)
