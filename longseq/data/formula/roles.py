"""Parses all of a model's expressions, and finds each column's role, which decides how the column is read."""

import ast
from collections import defaultdict
from collections.abc import Collection, Iterable, Iterator
from dataclasses import dataclass, replace
from functools import cached_property, lru_cache

from longseq.base.notes import InputError
from longseq.data.columns.names import OptionalName, fold
from longseq.data.expressions.blank_rules import needed_columns
from longseq.data.expressions.syntax import Expression, called, parse_column
from longseq.data.family import Poisson
from longseq.data.formula.parsing import Formula, parse_formula
from longseq.data.formula.strata import stratum_terms
from longseq.data.model import Model, Role

_CATEGORISING = {"C", "factor", "relevel", "ordered"}
# A column with several uses is read for the first of these, since the later ones can be had from it.
_ROLE_PRIORITY = (Role.COVARIATE, Role.CATEGORY, Role.COMPARED)


@dataclass(frozen=True)
class Specification:
    """A resolved model, parsed."""

    model: Model  # It lacks its family, which parsing does not use.
    formula: Formula
    where: Expression | None
    strata: tuple[Expression, ...]
    # names read as constants, such as pi, which a column of that name would replace
    constants: frozenset[str]
    joined_strata: frozenset[str]  # A column of such a name as `a + b` would replace these.

    @cached_property
    def expressions(self) -> tuple[Expression, ...]:
        return self.formula.outcome, *self.formula.factors, *self.strata, *filter(None, [self.where])

    @cached_property
    def lags(self) -> tuple[Expression, ...]:
        """All the lag calls, with inner calls before the calls that contain them."""
        return tuple(dict.fromkeys(call for expression in self.expressions for call in expression.all_lags))

    @cached_property
    def needed(self) -> frozenset[str]:
        """The columns, lagged or not, without which a row is always dropped."""
        model = self.model
        names = (
            *model.ids,
            model.time,
            *model.amounts,
            *(name for expression in self.expressions for name in needed_columns(expression)),
        )
        return frozenset(name for name in names if name is not None)

    @cached_property
    def roles(self) -> dict[str, Role]:
        """The role of each column that is read, in the order in which missing values are counted."""
        model, outcome = self.model, self.formula.outcome
        plain_strata = [
            stratum for stratum in self.strata if stratum.is_column and stratum not in self.formula.factors
        ]
        by_use = roles_by_use(self.expressions, plain_strata)
        fixed = {outcome.name: Role.NUMBER} if outcome.is_in_data else {}
        fixed |= dict.fromkeys(model.ids, Role.SUBJECT)
        fixed |= dict.fromkeys(filter(None, [model.time]), Role.TIME)
        fixed |= {name: Role.NUMBER for name in model.amounts if name not in fixed}
        order = (
            *outcome.sources,
            *fixed,
            *(name for expression in self.expressions for name in expression.sources),
        )
        return {name: fixed.get(name) or by_use[name] for name in order}


def roles_by_use(
    expressions: Iterable[Expression], categories: Collection[Expression] = ()
) -> dict[str, Role]:
    """Returns the role that these expressions need of each column. Those in `categories` are columns of categories."""
    uses = defaultdict[str, set[Role]](set)
    for expression in (part for whole in expressions for part in (whole, *whole.all_lags)):
        special = dict(_special_uses(expression.tree))
        if expression in categories:
            special[expression.tree] = Role.CATEGORY
        for node in ast.walk(expression.tree):
            if (name := expression.column_at(node)) in expression.sources:
                uses[str(name)].add(special.get(node, Role.COVARIATE))
    return {name: min(roles, key=_ROLE_PRIORITY.index) for name, roles in uses.items()}


def specify(model: Model, header: Collection[object] = ()) -> Specification:
    """Returns a resolved model, parsed. As in R, a column called `pi` or `T` takes the constant's place."""
    # The cache needs a hashable model, and a plugin's family may not be one. Parsing does not use the family.
    hashable = replace(model, family=Poisson())
    specification = _specify(hashable, frozenset())
    if specification.constants or specification.joined_strata:
        names = {*(str(name).strip() for name in header), *specification.roles}
        folded = set(map(fold, names))
        strata = {text for text in specification.joined_strata if fold(text) in folded}
        specification = _specify(hashable, (specification.constants & names) | strata)
    return specification


@lru_cache(maxsize=256)
def _specify(model: Model, columns: frozenset[str]) -> Specification:
    formula = parse_formula(model.formula, columns)
    constants = set(formula.constants)

    def parse(text: str) -> Expression:
        expression, its_constants = parse_column(text, columns)
        constants.update(its_constants)
        return expression

    where = None if model.where is None else parse(model.where)
    strata, joined_strata = list[Expression](), set[str]()
    for text in model.strata:
        terms, is_joined = (
            ([Expression.of_column(text)], False) if text in columns else stratum_terms(text, parse)
        )
        strata += terms
        if is_joined:
            joined_strata.add(text)
    if from_outcome := [
        stratum.name for stratum in strata if set(stratum.variables) & set(formula.outcome.variables)
    ]:
        raise InputError(
            f"The stratum {from_outcome[0]} is made from the outcome, which would bias every effect. Remove it."
        )
    return Specification(model, formula, where, tuple(strata), frozenset(constants), frozenset(joined_strata))


def roles_of(model: Model) -> dict[str, Role]:
    """Returns the columns to read from a file for a resolved model, each with its role."""
    specification = specify(model)
    roles = specification.roles
    if specification.joined_strata:
        # Only the file can show whether `a + b` is one column or two, so all three are read if they are there.
        as_columns = specify(model, specification.joined_strata).roles
        roles = {
            name if name in roles and name in as_columns else OptionalName(name): role
            for name, role in (as_columns | roles).items()
        }
    return roles | dict.fromkeys(sorted(specification.constants), Role.CONSTANT)


def resolve(model: Model) -> Model:
    """Returns the model checked, with its names trimmed and the formula's offset as its exposure."""
    if not model.formula or not isinstance(model.formula, str):
        raise InputError('No formula was given as text. Add "model.formula=COUNT ~ TERMS".')
    if model.where is not None and not isinstance(model.where, str):
        raise InputError(
            f"where is a {type(model.where).__name__}. Give the condition as text, as in 'age >= 18'."
        )
    formula = parse_formula(model.formula)
    ids, time = _names("subject", model.subject), _name("time", model.time)
    exposure = formula.exposure if model.exposure is None else _name("exposure", model.exposure)
    if formula.exposure is not None and fold(exposure) != fold(formula.exposure):
        raise InputError(
            f"The formula's offset uses {formula.exposure!r}, but model.exposure is {exposure!r}. Keep one."
        )
    weights, trials = _name("weights", model.weights), _name("trials", model.trials)
    for name in (formula.outcome_name, *ids):
        if [formula.outcome_name, *ids, time, exposure, weights, trials].count(name) > 1:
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
        time_effects=_time_effects(model.time_effects, time),
        varying=_names("varying term", model.varying),
    )


def _time_effects(setting: object, time: str | None) -> bool | str | float:
    """Returns the setting as a flag, a number or words. The command line gives all three as text."""
    text = str(setting).strip().lower()
    if text in ("false", "none"):
        return False
    if time is None:
        raise InputError("model.time_effects needs a time that all subjects share. Set model.time.")
    if text == "true":
        return True
    try:
        return float(text)
    except ValueError:
        return text


def _names(key: str, setting: object) -> tuple[str, ...]:
    """Returns the column names in a setting that holds none, one or several."""
    entries = setting if isinstance(setting, list | tuple) else [setting]
    return tuple(name for entry in entries if (name := _name(key, entry)))


def _name(key: str, setting: object) -> str | None:
    if isinstance(setting, Iterable) and not isinstance(setting, str):
        raise InputError(
            f"The {key} is given as a {type(setting).__name__}. Make it a column of the data, and give its name."
        )
    return None if setting is None else str(setting).strip()


def _special_uses(tree: ast.expr) -> Iterator[tuple[ast.AST, Role]]:
    """Yields the nodes that are made into categories or compared with text, each with that role."""
    for node in ast.walk(tree):
        match node:
            case ast.Call(args=[first, *_]) if called(node) in _CATEGORISING:
                yield first, Role.CATEGORY
            case ast.Call(args=arguments) if called(node) in ("interaction", "paste", "paste0"):
                yield from ((argument, Role.CATEGORY) for argument in arguments)
            case ast.Call(func=ast.Attribute(value=owner, attr="isin"), args=[listed]) if _is_text(listed):
                yield owner, Role.COMPARED
            case ast.Compare(
                left=left, ops=[ast.Eq() | ast.NotEq() | ast.In() | ast.NotIn()], comparators=[right]
            ):
                yield from (
                    (side, Role.COMPARED) for side, other in ((left, right), (right, left)) if _is_text(other)
                )


def _is_text(node: ast.expr) -> bool:
    """Whether a node is a string, or a list that starts with one."""
    listed = getattr(node, "elts", None) or (getattr(node, "args", None) if called(node) == "c" else None)
    return isinstance(getattr(listed[0] if listed else node, "value", None), str)
