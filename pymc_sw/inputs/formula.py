"""Formulas: from text and a table to numeric columns, through formulaic."""

import ast
import builtins
import math
import re
import warnings
from collections import defaultdict
from collections.abc import Iterable, Iterator, Mapping
from contextlib import contextmanager
from dataclasses import dataclass, replace
from typing import Any, TypeAlias

import numpy as np
import pandas as pd
from formulaic import Formula, ModelSpec, SimpleFormula
from formulaic.errors import DataMismatchWarning, FormulaicError
from formulaic.parser.types import Factor, Term

from pymc_sw._typing import Array
from pymc_sw.inputs.columns import check_bare_term, check_finite, check_not_numbers_as_text, clean_column
from pymc_sw.inputs.expressions import FUNCTIONS, Materializer, evaluate, names_in, parse
from pymc_sw.inputs.layout import Layout, column_of
from pymc_sw.inputs.limits import check_design_size
from pymc_sw.inputs.messages import check_among, listing
from pymc_sw.inputs.syntax import factors_of, is_bare, split_formula, values_in

INTERCEPT = "Intercept"
#: The known values of each column, indexed by cell.
Columns: TypeAlias = dict[str, pd.Series]


@dataclass(frozen=True, eq=False)
class Terms:
    """One side of a formula, with all it needs to be evaluated again on another table."""

    spec: ModelSpec
    #: The table's columns that the terms use.
    columns: tuple[str, ...]
    #: The caller's functions and constants that the terms use, and nothing else of the caller's.
    context: dict[str, Any]
    #: The columns as they were first evaluated, unless each term is a column as it stands.
    fitted: Columns | None = None

    def evaluate(self, table: pd.DataFrame, layout: Layout) -> tuple[Array, "Terms"]:
        """The (cell, column) values, and the design with the levels and scales it has learned.

        A value is NaN exactly where a column that its term uses is.
        """
        columns, size = self._read(table, layout), len(layout.rows)
        design = self if self.spec.structure else replace(self, spec=self._learn(columns, size))
        values = design._values(columns, size)
        if self.fitted is not None:
            self._check_unaffected(self.fitted, columns, values)
        elif not all(
            term.degree <= 1 and all(map(is_bare, factors_of([term]))) for term in self.spec.formula
        ):
            design._check_any_order(columns, values)
            design = replace(design, fitted=columns)
        for term, positions in design.spec.term_indices.items():
            cells = _cells(columns, factors_of([term]), size)
            for j in positions:
                check_finite(values[cells, j], cells, f"The term {design.spec.column_names[j]!r}", layout)
        return values, design

    def with_column(self, name: str, values: pd.Series, size: int) -> Array:
        """The (cell, column) values of the fitted table, had one of its columns been another."""
        assert self.fitted is not None
        return self._values(self.fitted | {name: values}, size)

    def renumbered(self, cells: Array) -> "Terms":
        """For a grid in which fitted cell ``c`` has become ``cells[c]``."""
        fitted = self.fitted and {name: own.set_axis(cells[own.index]) for name, own in self.fitted.items()}
        return replace(self, fitted=fitted)

    def _learn(self, columns: Columns, size: int) -> ModelSpec:
        """The specification, in which each factor has its levels or scale from all its own known values."""
        factors, spec = factors_of(self.spec.formula), self.spec
        complete = _cells(columns, factors, size)
        if not len(complete):
            raise ValueError(f"No row has a value in all of the columns {listing(columns)}. Use fewer.")
        widths = {
            str(term): math.prod(self._levels(f, columns, size) for f in factors_of([term]))
            for term in spec.formula
        }
        check_design_size(size, widths)
        for factor in dict.fromkeys(factors):
            if len(cells := _cells(columns, [factor], size)) > len(complete):
                alone = self.spec.update(formula=SimpleFormula([Term([factor])]), **_states())
                spec = spec.update(**_states(spec, self._matrix(alone, columns, cells)[1]))
        return self._matrix(spec, columns, complete)[1]

    def _levels(self, factor: Factor, columns: Columns, size: int) -> int:
        """How many categories a factor has; 1 for numbers."""
        if is_bare(factor):
            values = columns[factor.expr]
            return 1 if values.dtype.kind in "biuf" else int(values.nunique())
        if not factor.expr.startswith("C("):
            return 1
        frame = _frame(columns, [factor], _cells(columns, [factor], size))
        with self._explained():
            return len(pd.unique(np.ravel(evaluate(factor.expr, frame, self.context, ModelSpec(formula=[])))))

    def _values(self, columns: Columns, size: int) -> Array:
        """Terms with the same gaps are evaluated together, on the cells that they know."""
        alike = defaultdict(list)
        for term in self.spec.formula:
            alike[_cells(columns, factors_of([term]), size).tobytes()].append(term)
        values = np.full((size, len(self.spec.column_names)), np.nan)
        for terms in alike.values():
            cells = _cells(columns, factors_of(terms), size)
            positions = [j for term in terms for j in self.spec.term_indices[term]]
            part = self.spec.subset(SimpleFormula(terms, _ordering="none"))
            values[np.ix_(cells, positions)] = self._matrix(part, columns, cells)[0]
        return values

    def _check_any_order(self, columns: Columns, values: Array) -> None:
        place = np.random.default_rng(0).permutation(len(values))
        shuffled = {name: column.set_axis(place[column.index]) for name, column in columns.items()}
        if changed := self._differing(values, self._values(shuffled, len(values))[place]):
            raise ValueError(
                f"The terms {changed} depend on the order of the rows, and would mix up units. Add them as "
                "columns: a lag is data.sort_values(time).groupby(unit)[column].shift()."
            )

    def _check_unaffected(self, fitted: Columns, columns: Columns, values: Array) -> None:
        """A term such as ``I(x - x.mean())`` would mean something else on the new table."""
        size = 1 + max((column.index.max() for column in fitted.values()), default=0)
        stacked = {
            name: pd.concat([fitted[name], column.set_axis(column.index + size)])
            for name, column in columns.items()
        }
        apart = np.vstack([self._values(fitted, size), values])
        if changed := self._differing(apart, self._values(stacked, len(apart))):
            raise ValueError(
                f"The terms {changed} depend on other rows, so on new data they are other regressors than "
                "were fitted. Use center(x) or scale(x), which remember the fitted data, or add a column."
            )

    def _differing(self, first: Array, second: Array) -> str:
        size = np.abs(np.nan_to_num(first, posinf=0, neginf=0)).max(0)
        same = np.isclose(first, second, rtol=0, atol=1e-6 * size, equal_nan=True).all(0)
        return listing(np.array(self.spec.column_names)[~same])

    def _matrix(self, spec: ModelSpec, columns: Columns, cells: Array) -> tuple[Array, ModelSpec]:
        frame = _frame(columns, factors_of(spec.formula), cells)
        with self._explained():
            matrix = Materializer(frame, self.context).get_model_matrix(spec)
            return np.asarray(matrix, dtype=np.float64), matrix.model_spec

    @contextmanager
    def _explained(self) -> Iterator[None]:
        """Turn what goes wrong in evaluating the user's terms into an error that names them."""
        try:
            with np.errstate(all="ignore"), warnings.catch_warnings():
                warnings.simplefilter("error", DataMismatchWarning)
                yield
        except DataMismatchWarning as mismatch:
            levels = re.search(r"\{.*\}", str(mismatch))
            raise ValueError(
                f"The data hold categories that the terms {self.spec.formula} have no coefficient for: "
                f"{levels[0] if levels else mismatch}. Recode them as known categories."
            ) from None
        except (FormulaicError, AttributeError, LookupError, TypeError, ValueError) as error:
            raise ValueError(f"The terms {self.spec.formula} cannot be evaluated. {error}") from error

    def _read(self, table: pd.DataFrame, layout: Layout) -> Columns:
        columns = {}
        for name in self.columns:
            _check_column(name, table)
            columns[name] = clean_column(column_of(table, name), layout)
        for factor in factors_of(self.spec.formula):
            # C(...) and comparisons with a string show that text is meant as text.
            if is_bare(factor) or not re.search(r"""^C\(|["']""", ast.unparse(parse(factor.expr))):
                for name in values_in(factor):
                    if name in self.columns:
                        check_not_numbers_as_text(columns[name], layout)
            if is_bare(factor):
                check_bare_term(columns[factor.expr])
        return columns


def _used(columns: Columns, factors: Iterable[Factor]) -> list[str]:
    return list(dict.fromkeys(name for factor in factors for name in values_in(factor) if name in columns))


def _frame(columns: Columns, factors: Iterable[Factor], cells: Array) -> pd.DataFrame:
    used = {name: columns[name].loc[cells] for name in _used(columns, factors)}
    return pd.DataFrame(used, index=cells).reset_index(drop=True)


def _cells(columns: Columns, factors: Iterable[Factor], size: int) -> Array:
    """The cells, ascending, in which all columns that the factors use are known."""
    known, names = np.zeros(size, dtype=int), _used(columns, factors)
    for name in names:
        known[columns[name].index] += 1
    return np.flatnonzero(known == len(names))


def _states(*specs: ModelSpec) -> dict[str, dict[str, Any]]:
    """The scales and levels that the specifications have learned between them."""
    return {
        state: {key: value for spec in specs for key, value in getattr(spec, state).items()}
        for state in ("transform_state", "encoder_state")
    }


def parse_formula(
    formula: str, table: pd.DataFrame, *, ids: Iterable[Any], context: Mapping[str, Any], intercept: bool
) -> tuple[str, Terms, Terms]:
    """The response as typed, and the designs of both sides. ``intercept`` adds one even after ``0 +``."""
    response, left, right = split_formula(formula, table, ids)
    if left[0] in list(right):
        raise ValueError(f"The response {response!r} is also a regressor. Remove it from the right side.")
    if intercept and "1" not in list(right):
        right = SimpleFormula([*Formula("1"), *right])
    return response, _design(left, table, context), _design(right, table, context)


def _check_column(name: str, table: pd.DataFrame) -> None:
    check_among(name, table.columns, f"The formula uses {name!r}, which is not a column of data.")


def _design(terms: SimpleFormula, table: pd.DataFrame, namespace: Mapping[str, Any]) -> Terms:
    columns: list[str] = []
    others: list[str] = []
    for factor in factors_of(terms):
        for name in values_in(factor):
            (columns if name in table.columns or is_bare(factor) else others).append(name)
        others += [] if is_bare(factor) else names_in(factor.expr).functions
    for name in columns:
        _check_column(name, table)
    context = {name: namespace[name] for name in others if _is_callers(name, table, namespace)}
    spec = ModelSpec(formula=terms, na_action="ignore", output="numpy")
    return Terms(spec, tuple(dict.fromkeys(columns)), context)


def _is_callers(name: str, table: pd.DataFrame, namespace: Mapping[str, Any]) -> bool:
    """Whether a name that is no column comes from the caller, and not from those that all formulas know."""
    value: Any = namespace.get(name)
    # The functions of the math module take no columns, so those of the same name stand in.
    if name in FUNCTIONS and (not callable(value) or value is getattr(math, name, None)):
        if name == "lag":
            raise ValueError(
                "lag() in a formula shifts rows across units. For the response's own lag, pass "
                "dynamic='own'. Add another as a column, with data.sort_values(time).groupby(unit)[column]"
                ".shift(), and drop the first period."
            )
        return False
    if name not in namespace and not hasattr(builtins, name):
        _check_column(name, table)
        raise ValueError(
            f"The formula calls the column {name!r} as a function. For a product, write {name}:x."
        )
    if np.shape(value if hasattr(value, "ndim") else ())[:1] == (len(table),):
        raise ValueError(
            f"The formula uses {name!r}, which is not a column of data, so its values could be "
            "matched to units only by position. Add them to data as a column."
        )
    return name in namespace
