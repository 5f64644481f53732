"""Which expressions can be computed in partitions, each of which holds whole subjects.

longseq's own functions ask the census for whatever rests on all the rows. NumPy's and pandas' cannot, and a partition
would silently take its own rows for all. So only those that are known to work row by row are allowed.
"""

import ast
from collections.abc import Collection

import numpy as np

from longseq.data.expressions.functions import FUNCTIONS, LIBRARY_FUNCTIONS
from longseq.data.expressions.syntax import Expression, called

_BY_ROW = frozenset(
    """abs clip round astype fillna isna notna nan_to_num where mask between eq ne lt le gt ge add sub mul div pow mod
    floor ceil normalize total_seconds tz_convert day_name month_name strftime
    lower upper strip len slice contains startswith endswith""".split()  # noqa: SIM905
)
_FOR_LABELS = frozenset(
    "paste paste0 interaction ifelse I c as_character as_numeric as_integer round floor ceiling year month".split()  # noqa: SIM905
)
_WITH_A_LIST = frozenset({"isin", "map"})  # These work row by row if they are given values, and not a column.


def part_needing_all_rows(expression: Expression, ids: Collection[str]) -> str | None:
    """Return the text of a part that no partition could compute as all the rows would, or None."""
    for node in ast.walk(expression.tree):
        if (
            isinstance(node, ast.expr)
            and expression.columns_in(node)
            and not _is_served(node, expression, ids)
        ):
            return expression.spell(node)
    return None


def labels_by_row(expression: Expression) -> bool:
    """Return whether an id's expression gives the same for the distinct values of its inputs as for all the rows."""
    calls = (ast.unparse(node.func) for node in ast.walk(expression.tree) if isinstance(node, ast.Call))
    return not expression.lags and all(name in _FOR_LABELS or name not in FUNCTIONS for name in calls)


def _is_served(node: ast.expr, expression: Expression, ids: Collection[str]) -> bool:
    if expression.column_at(node) is not None:
        return True
    if isinstance(node, ast.Compare):
        sides = zip(node.ops, node.comparators, strict=True)
        return not any(
            isinstance(op, ast.In | ast.NotIn) and expression.columns_in(side) for op, side in sides
        )
    if isinstance(node, ast.Attribute):
        return node.attr not in ("size", "shape", "index", "codes", "categories")
    if not isinstance(node, ast.Call):
        return not isinstance(node, ast.Subscript)
    name, spelt = called(node), ast.unparse(node.func)
    if name == "ave":
        return set(ids) <= {expression.column_at(group) for group in node.args[1:]}
    if name in _WITH_A_LIST:
        listed = node.args[1:] if spelt.startswith("np.") else node.args
        return not any(map(expression.columns_in, [*listed, *(keyword.value for keyword in node.keywords)]))
    is_ufunc = spelt == f"np.{name}" and isinstance(getattr(np, name, None), np.ufunc)
    return spelt in FUNCTIONS or spelt in LIBRARY_FUNCTIONS or is_ufunc or name in _BY_ROW
