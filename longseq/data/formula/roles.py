"""All that a model computes from columns, and the part that each column plays, which decides how it is read."""

import ast
from collections import defaultdict
from collections.abc import Collection, Iterable, Iterator
from dataclasses import dataclass, replace
from functools import cached_property, lru_cache

from longseq.base.notes import InputError
from longseq.data.columns.names import fold
from longseq.data.expressions.syntax import Expression, Reader, called
from longseq.data.family import Poisson
from longseq.data.formula.parsing import Formula, parse_formula
from longseq.data.model import Model, Role

_CATEGORISING = {"C", "factor", "relevel", "ordered"}


@dataclass(frozen=True)
class Specification:
    """A resolved model, parsed."""

    model: Model  # without its family
    formula: Formula
    where: Expression | None
    strata: tuple[Expression, ...]
    constants: frozenset[str]  # names such as pi, which a column of exactly that name takes over

    @cached_property
    def expressions(self) -> tuple[Expression, ...]:
        return self.formula.outcome, *self.formula.factors, *self.strata, *filter(None, [self.where])

    @cached_property
    def lags(self) -> tuple[Expression, ...]:
        """Each after those that it holds."""
        return tuple(dict.fromkeys(call for own in self.expressions for call in own.all_lags))

    @cached_property
    def needed(self) -> frozenset[str]:
        """The columns, lagged or not, without which a row is dropped."""
        model = self.model
        names = (
            *model.ids,
            model.time,
            *model.amounts,
            *(name for own in self.expressions for name in own.needed),
        )
        return frozenset(name for name in names if name is not None)

    @cached_property
    def roles(self) -> dict[str, Role]:
        """The data's columns, in the order in which their missing values are counted."""
        model, outcome = self.model, self.formula.outcome
        uses = defaultdict[str, set[Role]](set)
        for expression in (*self.expressions, *self.lags):
            special = dict(_special_uses(expression.tree))
            if expression.is_column and expression in self.strata and expression not in self.formula.factors:
                special[expression.tree] = Role.CATEGORY
            for node in ast.walk(expression.tree):
                if (name := expression.column_at(node)) in expression.sources:
                    uses[str(name)].add(special.get(node, Role.COVARIATE))
        widest = {
            name: min(own, key=(Role.COVARIATE, Role.CATEGORY, Role.COMPARED).index)
            for name, own in uses.items()
        }
        fixed = {outcome.name: Role.NUMBER} if outcome.is_column else {}
        fixed |= dict.fromkeys(model.ids, Role.SUBJECT)
        fixed |= dict.fromkeys(filter(None, [model.time]), Role.TIME)
        fixed |= {name: Role.NUMBER for name in model.amounts if name not in fixed}
        order = (*outcome.sources, *fixed, *(name for own in self.expressions for name in own.sources))
        return {name: fixed.get(name) or widest[name] for name in order}


def specify(model: Model, header: Collection[object] = ()) -> Specification:
    """Of a resolved model. As in R, a column called `pi` or `T` takes the constant's place."""
    plain = replace(model, family=Poisson())  # which, unlike any plugin, can be a key
    specification = _specify(plain, frozenset())
    if specification.constants:
        names = {*(str(name).strip() for name in header), *specification.roles}
        specification = _specify(plain, specification.constants & names)
    return specification


@lru_cache(maxsize=256)
def _specify(model: Model, columns: frozenset[str]) -> Specification:
    formula = parse_formula(model.formula, columns)
    constants = set(formula.constants)

    def parse(text: str) -> Expression:
        reader = Reader(text, columns)
        expression = reader.expression()
        reader.expect("")
        if not expression.variables:
            raise InputError(
                f"`{text}` uses no column. Put a name that has spaces between back-ticks, not quotes."
            )
        constants.update(reader.constants)
        return expression

    where = None if model.where is None else parse(model.where)
    # A bare name needs no back-ticks there, as in model.subject.
    strata = tuple(
        parse(own) if set(own) & set("(<>=%") or own.startswith("`") else Expression.of_column(own)
        for own in model.strata
    )
    if chosen := [own.name for own in strata if set(own.variables) & set(formula.outcome.variables)]:
        raise InputError(
            f"The stratum {chosen[0]} is made from the outcome, which would bias every effect. Remove it."
        )
    if joined := [own.name for own in strata if called(own.tree) == "seq"]:
        raise InputError(
            f"model.strata has {joined[0].replace('seq', '')}. List the terms: [year(date),month(date)]."
        )
    return Specification(model, formula, where, strata, frozenset(constants))


def roles_of(model: Model) -> dict[str, Role]:
    """What to read from a file for a resolved model."""
    specification = specify(model)
    return specification.roles | dict.fromkeys(sorted(specification.constants), Role.CONSTANT)


def resolve(model: Model) -> Model:
    """The model, checked, with the formula's offset as its exposure."""
    if not model.formula or not isinstance(model.formula, str):
        raise InputError('No formula was given as text. Add "model.formula=COUNT ~ TERMS".')
    if model.where is not None and not isinstance(model.where, str):
        raise InputError(
            f"where is a {type(model.where).__name__}. Give the condition as text, as in 'age >= 18'."
        )
    formula, ids, time = (
        parse_formula(model.formula),
        _names("subject", model.subject),
        _name("time", model.time),
    )
    exposure = formula.exposure if model.exposure is None else _name("exposure", model.exposure)
    if formula.exposure is not None and fold(exposure) != fold(formula.exposure):
        raise InputError(
            f"The formula's offset uses {formula.exposure!r}, but model.exposure is {exposure!r}. Keep one."
        )
    weights, trials = _name("weights", model.weights), _name("trials", model.trials)
    for name in (formula.response, *ids):
        if [formula.response, *ids, time, exposure, weights, trials].count(name) > 1:
            raise InputError(
                f"{name!r} is given as two of outcome, subject, time, exposure, trials and weights. "
                "Name a column for each."
            )
    return replace(
        model,
        subject=ids if len(ids) > 1 else next(iter(ids), None),
        time=time,
        exposure=exposure,
        weights=weights,
        trials=trials,
        where=(model.where or "").strip() or None,
        strata=_names("stratum", model.strata),
    )


def _names(key: str, given: object) -> tuple[str, ...]:
    return tuple(
        name for own in (given if isinstance(given, list | tuple) else [given]) if (name := _name(key, own))
    )


def _name(key: str, given: object) -> str | None:
    if isinstance(given, Iterable) and not isinstance(given, str):
        raise InputError(
            f"The {key} is given as a {type(given).__name__}. Make it a column of the data, and give its name."
        )
    return None if given is None else str(given).strip()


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
