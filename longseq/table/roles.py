"""What a model asks of each column."""

from dataclasses import replace
from enum import Enum, auto

from longseq.errors import InputError
from longseq.table.formula import parse_formula
from longseq.table.model import Model
from longseq.table.names import fold


class Role(Enum):
    NUMBER = auto()
    SUBJECT = auto()
    TIME = auto()
    CATEGORY = auto()
    COVARIATE = auto()  # numbers, dates or categories, as its values show


def resolve(model: Model) -> Model:
    """The model, checked, with the formula's offset as its exposure."""
    if not model.formula:
        raise InputError('No formula was given. Add "model.formula=COUNT ~ TERMS".')
    if model.subject in (None, ""):
        raise InputError("No subject was given. Name the column of subject ids in model.subject.")
    formula = parse_formula(str(model.formula))
    subject = str(model.subject).strip()
    time = None if model.time is None else str(model.time).strip()
    exposure = formula.exposure if model.exposure is None else str(model.exposure).strip()
    if formula.exposure is not None and fold(exposure) != fold(formula.exposure):
        raise InputError(
            f"The formula's offset uses {formula.exposure!r}, but model.exposure is {exposure!r}. Keep one."
        )
    for name in (formula.response, subject):
        if [formula.response, subject, time, exposure].count(name) > 1:
            raise InputError(
                f"{name!r} is given as two of count, subject, time and exposure. Name a column for each."
            )
    return replace(model, formula=str(model.formula), subject=subject, time=time, exposure=exposure)


def roles_of(model: Model) -> dict[str, Role]:
    """The columns that a resolved model uses, in the order in which their missing values are counted."""
    formula = parse_formula(model.formula)
    roles = {formula.response: Role.NUMBER, model.subject: Role.SUBJECT}
    if model.time is not None:
        roles[model.time] = Role.TIME
    if model.exposure is not None:
        roles[model.exposure] = Role.NUMBER
    categories = formula.categories
    for name in formula.variables:
        roles.setdefault(name, Role.CATEGORY if name in categories else Role.COVARIATE)
    return roles
