"""Formulas, and the table of covariates that they are evaluated on.

formulaic runs the Python inside a formula, and formulas are saved with their models. So that
opening a file runs no code, a formula may call only the functions listed here.
"""

import ast
import functools
import warnings
from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any, NamedTuple, Self

import numpy as np
import pandas as pd

from seqzoo.arguments import listed, shown
from seqzoo.arrays import Floats, Ints
from seqzoo.data import tables
from seqzoo.data.covariates import as_covariate, is_factor
from seqzoo.settings import own_settings

INTERCEPT = "intercept"

_FUNCTIONS = frozenset(
    {"C", "I", "center", "scale", "standardize", "poly", "bs", "cc", "cr", "cs"}
    | {"exp", "log", "log10", "log2", "Diff", "Helmert", "Poly", "Sum", "Treatment"}
)
_NUMPY = frozenset(
    {name for name, value in vars(np).items() if isinstance(value, np.ufunc)}
    | {"clip", "pi", "where"}
)
_CONTRASTS = frozenset({"diff", "helmert", "poly", "sum", "treatment"})
_PLAIN_SYNTAX = (
    *(ast.Expression, ast.BinOp, ast.UnaryOp, ast.Compare, ast.List, ast.Tuple, ast.Constant),
    *(ast.keyword, ast.operator, ast.unaryop, ast.cmpop, ast.Load),
)


class Regressors(NamedTuple):
    """The columns of a regression (rows, terms). A row is NaN if a covariate is missing there."""

    values: Floats
    terms: tuple[str, ...]

    @classmethod
    def intercept(cls, n_rows: int) -> Self:
        """Give a column of ones."""
        return cls(np.ones((n_rows, 1)), (INTERCEPT,))


def read_formula(formula: object) -> str | None:
    """Check a formula such as ``"~ wind + C(season)"``."""
    if formula is None:
        return None
    if not isinstance(formula, str):
        raise ValueError(f'formula must be text such as "~ wind", not {formula!r}.')
    formula_columns(formula)
    return formula


@functools.lru_cache(256)
def formula_columns(formula: str | None) -> tuple[str, ...]:
    """Name the covariates that a formula uses."""
    if formula is None:
        return ()
    import formulaic  # noqa: PLC0415 (slow to import)

    try:
        parsed = formulaic.Formula(formula)
    except (formulaic.errors.FormulaicError, SyntaxError) as error:
        reason = str(error).splitlines()[0]
        raise ValueError(f"The formula {formula!r} cannot be read: {reason}") from None
    if not isinstance(parsed, formulaic.SimpleFormula) or not len(parsed):
        raise ValueError(
            f'The formula {formula!r} must have just a right-hand side with terms, as in "~ wind".'
        )
    names: list[str] = []
    for factor in (factor for term in parsed for factor in term.factors):
        if factor.eval_method.value == "lookup":
            names.append(factor.expr)
        elif factor.eval_method.value == "python":
            names += _names_in_code(factor.expr, formula)
    return tuple(dict.fromkeys(names))


def _names_in_code(code: str, formula: str) -> Iterator[str]:
    from formulaic.utils.code import sanitize_variable_names  # noqa: PLC0415 (slow to import)

    # Names in backticks are replaced as formulaic will, so that this is the code that it runs.
    quoted: dict[str, str] = {}
    waiting: list[ast.AST] = [ast.parse(sanitize_variable_names(code, {}, quoted), mode="eval")]
    while waiting:
        node = waiting.pop(0)
        if isinstance(node, ast.Call) and _is_listed(node.func):
            waiting += [*node.args, *node.keywords]
        elif isinstance(node, ast.Name):
            yield quoted.get(node.id, node.id)
        elif isinstance(node, _PLAIN_SYNTAX):
            waiting += ast.iter_child_nodes(node)
        elif not _is_listed(node):
            raise ValueError(
                f"The formula {formula!r} uses {ast.unparse(node)}, but a formula may call only "
                f"NumPy's elementwise functions and {listed(sorted(_FUNCTIONS), most=30)}. Compute "
                "that covariate as a column first."
            )


def _is_listed(node: ast.AST) -> bool:
    match node:
        case ast.Name(id=name):
            return name in _FUNCTIONS
        case ast.Attribute(value=ast.Name(id="np"), attr=name):
            return name in _NUMPY
        case ast.Attribute(value=ast.Name(id="contr"), attr=name):
            return name in _CONTRASTS
    return False


@dataclass(frozen=True, eq=False, repr=False)
class CovariateTable:
    """Covariates as they were given. A cell may be missing wherever no model needs it.

    Attributes
    ----------
    frame : DataFrame
    fitted : DataFrame
        The table from which formulas learn their levels, centres and knots: ``frame`` itself, or
        for new or resampled data the one that was fitted.
    """

    frame: pd.DataFrame
    fitted: pd.DataFrame

    @classmethod
    def read(cls, table: Any, index: pd.Index) -> Self:
        """Check a table that has a row for each entry of ``index``. ``None`` has no columns."""
        frame = pd.DataFrame(index=index)
        if table is not None:
            frame = tables.as_frame("covariates", table, prefix="x")
            tables.check_rows("covariates", tables.rows_of(table, frame), index)
            frame = frame.set_axis(index).infer_objects().rename(columns=str)
            tables.refuse_repeated_names("covariates", frame)
        return cls(frame, frame)

    def like(self, fitted: Self) -> Self:
        """Have formulas code these covariates as they did the fitted ones."""
        return type(self)(self.frame, fitted.fitted)

    def take(self, positions: Ints) -> Self:
        """Give some rows."""
        return type(self)(self.frame.iloc[positions], self.fitted)

    def followed_by(self, rows: pd.DataFrame) -> Self:
        """Add rows at the end."""
        more = self.read(rows, rows.index).frame
        return type(self)(pd.concat([self.frame, more]), self.fitted)

    def regressors(self, formula: str | None) -> Regressors:
        """Evaluate a formula. ``None`` has just an intercept."""
        if formula is None:
            return Regressors.intercept(len(self.frame))
        if formula not in self._evaluated:
            self._evaluated[formula] = self._evaluate(formula)
        return self._evaluated[formula]

    def first_gap(self, formula: str | None, rows: Ints) -> str:
        """Describe the first of some rows at which a formula has no value."""
        frame = self.frame.iloc[rows[:1]][list(formula_columns(formula))]
        row = tables.row_name(self.frame.index, int(rows[0]))
        if missing := list(frame.columns[frame.isna().iloc[0]]):
            return f"{listed(missing)} is missing in {row}"
        return f"{formula!r} is not finite in {row}"

    @functools.cached_property
    def _evaluated(self) -> dict[str, Regressors]:
        return {}

    def _evaluate(self, formula: str) -> Regressors:
        import formulaic  # noqa: PLC0415 (slow to import)

        names = list(formula_columns(formula))
        if absent := [name for name in names if name not in self.frame]:
            raise ValueError(
                f"The formula {formula!r} uses {listed(absent)}, but the covariates are "
                f"{listed(self.frame.columns, most=20)}. Correct the name, or add the column to "
                "covariates=."
            )
        factors = [name for name in names if is_factor(self.fitted[name].dropna())]
        learned, given = (_typed(frame[names], factors) for frame in (self.fitted, self.frame))
        complete = given.notna().all(axis=1).to_numpy()
        _refuse_new_levels(given[factors], learned)
        options: dict[str, Any] = {"context": {}, "na_action": "ignore"}
        try:
            with own_settings, warnings.catch_warnings(), np.errstate(all="ignore"):
                warnings.simplefilter("error", formulaic.errors.DataMismatchWarning)
                matrix = formulaic.model_matrix(formula, _complete_rows(learned), **options)
                if self.frame is not self.fitted:
                    matrix = matrix.model_spec.get_model_matrix(_complete_rows(given), context={})
        except (formulaic.errors.FormulaicError, ValueError, TypeError, Warning) as error:
            reason = str(error).splitlines()[0]
            raise ValueError(f"The formula {formula!r} cannot be evaluated: {reason}") from None
        values = np.full((len(given), matrix.shape[1]), np.nan)
        values[complete] = matrix.to_numpy(float)
        values[~np.isfinite(values).all(axis=1)] = np.nan
        terms = [INTERCEPT if term == "Intercept" else str(term) for term in matrix.columns]
        return Regressors(tables.frozen(values), tuple(terms))


def _typed(frame: pd.DataFrame, factors: list[str]) -> pd.DataFrame:
    """Give labels the type that formulaic takes for them, and refuse faulty numbers."""
    typed = frame.copy()
    for name, column in frame.items():
        if name in factors:
            typed[name] = column.astype("category").cat.remove_unused_categories()
        elif not (isinstance(column.dtype, np.dtype) and column.dtype.kind in "iu"):
            typed[name] = as_covariate(column)[:, 0]
    return typed


def _complete_rows(frame: pd.DataFrame) -> pd.DataFrame:
    return frame.dropna().reset_index(drop=True)


def _refuse_new_levels(given: pd.DataFrame, learned: pd.DataFrame) -> None:
    for name, column in given.items():
        levels = learned[name].cat.categories
        is_new = (column.notna() & ~column.isin(levels)).to_numpy()
        if is_new.any():
            cell = tables.first_cell(column.to_frame(), is_new[:, None])
            raise ValueError(
                f"covariates: {cell}, but {shown(name)} was fitted with the levels "
                f"{listed(levels)}."
            )
