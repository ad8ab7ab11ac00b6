"""Formulas: from text and a table to numeric columns, through formulaic."""

import ast
import builtins
import re
import warnings
from collections import defaultdict
from collections.abc import Iterable, Mapping
from dataclasses import dataclass, replace
from typing import Any, TypeAlias

import numpy as np
import pandas as pd
from formulaic import Formula, ModelSpec, SimpleFormula
from formulaic.errors import DataMismatchWarning, FormulaicError
from formulaic.parser.types import Term
from formulaic.transforms import TRANSFORMS

from pymc_sw._typing import Array
from pymc_sw.inputs.columns import check_bare_term, check_finite, check_not_numbers_as_text, clean_column
from pymc_sw.inputs.layout import Layout, column_of
from pymc_sw.inputs.messages import check_among, listing

INTERCEPT = "Intercept"
#: The known values of each column, indexed by cell.
Columns: TypeAlias = dict[str, pd.Series]
_QUOTED = re.compile(r"""`([^`]*)`|\bQ\(["'](.*?)["']\)""")


@dataclass(frozen=True, eq=False)
class Terms:
    """One side of a formula, with all it needs to be evaluated again on another table."""

    spec: ModelSpec
    #: The table's columns that the terms use.
    columns: tuple[str, ...]
    #: The caller's functions and constants that the terms use, and nothing else of the caller's.
    context: dict[str, Any]
    #: The columns as they were first evaluated, if some term runs code and so might read other rows.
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
        elif not all(map(_is_bare, _factors(self.spec.formula))):
            design._check_any_order(columns, values)
            design = replace(design, fitted=columns)
        for term, positions in design.spec.term_indices.items():
            cells = _cells(columns, _factors([term]), size)
            for j in positions:
                check_finite(values[cells, j], cells, f"The term {design.spec.column_names[j]!r}", layout)
        return values, design

    def _learn(self, columns: Columns, size: int) -> ModelSpec:
        """The specification, in which each factor has its levels or scale from all its own known values."""
        factors, spec = _factors(self.spec.formula), self.spec
        complete = _cells(columns, factors, size)
        if not len(complete):
            raise ValueError(f"No row has a value in all of the columns {listing(columns)}. Use fewer.")
        for factor in dict.fromkeys(factors):
            if len(cells := _cells(columns, [factor], size)) > len(complete):
                alone = self.spec.update(formula=SimpleFormula([Term([factor])]), **_states())
                spec = spec.update(**_states(spec, self._matrix(alone, columns, cells)[1]))
        return self._matrix(spec, columns, complete)[1]

    def _values(self, columns: Columns, size: int) -> Array:
        """Terms with the same gaps are evaluated together, on the cells that they know."""
        alike = defaultdict(list)
        for term in self.spec.formula:
            alike[_cells(columns, _factors([term]), size).tobytes()].append(term)
        values = np.full((size, len(self.spec.column_names)), np.nan)
        for terms in alike.values():
            cells = _cells(columns, _factors(terms), size)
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
        used = {name: columns[name].loc[cells] for name in _used(columns, _factors(spec.formula))}
        frame = pd.DataFrame(used, index=cells).reset_index(drop=True)
        try:
            with np.errstate(all="ignore"), warnings.catch_warnings():
                warnings.simplefilter("error", DataMismatchWarning)
                matrix = spec.get_model_matrix(frame, context=self.context)
            values = np.asarray(matrix, dtype=np.float64)
        except DataMismatchWarning as mismatch:
            levels = re.search(r"\{.*\}", str(mismatch))
            raise ValueError(
                f"The data hold categories that the terms {self.spec.formula} have no coefficient for: "
                f"{levels[0] if levels else mismatch}. Recode them as known categories."
            ) from None
        except (FormulaicError, TypeError, ValueError) as error:
            raise ValueError(f"The terms {self.spec.formula} cannot be evaluated. {error}") from error
        return values, matrix.model_spec

    def _read(self, table: pd.DataFrame, layout: Layout) -> Columns:
        columns = {}
        for name in self.columns:
            _check_column(name, table)
            columns[name] = clean_column(column_of(table, name), layout)
        for factor in _factors(self.spec.formula):
            # C(...) and comparisons with a string show that text is meant as text.
            if _is_bare(factor) or not re.search(r"""^C\(|["']""", _QUOTED.sub("_", factor.expr)):
                for name in _names(factor):
                    if name in self.columns:
                        check_not_numbers_as_text(columns[name], layout)
            if _is_bare(factor):
                check_bare_term(columns[factor.expr])
        return columns


def _used(columns: Columns, factors: Iterable[Any]) -> list[str]:
    return list(dict.fromkeys(name for factor in factors for name in _names(factor) if name in columns))


def _cells(columns: Columns, factors: Iterable[Any], size: int) -> Array:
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
    if not isinstance(formula, str):
        raise TypeError(f"formula must be text such as 'y ~ x1 + x2', not {type(formula).__name__}.")
    available = [name for name in table.columns if isinstance(name, str) and name not in ids]
    try:
        parsed = Formula(formula, _context={"__formulaic_variables_available__": available})
    except (FormulaicError, SyntaxError) as error:
        reason = str(error).splitlines()[0]
        raise ValueError(
            f"The formula {formula!r} cannot be parsed: {reason} Put unusual column names in `backticks`."
        ) from error
    left, right = getattr(parsed, "lhs", None), getattr(parsed, "rhs", None)
    if not isinstance(left, SimpleFormula) or not isinstance(right, SimpleFormula):
        raise ValueError(f"The formula {formula!r} must have the form 'response ~ x1 + x2', without '|'.")
    masked = _QUOTED.sub(lambda quoted: "_" * len(quoted[0]), formula)
    response = formula[: masked.index("~")].strip()
    # To formulaic, "y - z" is the term y with the term z removed.
    if len(left) != 1 or _outside_calls(masked[: masked.index("~")]).count("-"):
        raise ValueError(
            f"The response must be one term, not {response!r}. Write arithmetic as I({response or 'y - z'})."
        )
    if left[0] in list(right):
        raise ValueError(f"The response {response!r} is also a regressor. Remove it from the right side.")
    if intercept and "1" not in list(right):
        right = SimpleFormula([*Formula("1"), *right])
    return response, _design(left, table, context), _design(right, table, context)


def _outside_calls(text: str) -> str:
    """The text that formulaic reads as its own operators, not as Python."""
    kept, in_python = [], [False]
    for previous, character in zip(" " + text, text, strict=False):
        if character in "({[":
            in_python.append(in_python[-1] or character != "(" or previous.isalnum() or previous == "_")
        elif character in ")}]" and len(in_python) > 1:
            in_python.pop()
        elif not in_python[-1]:
            kept.append(character)
    return "".join(kept)


def _factors(terms: Iterable[Term]) -> list[Any]:
    return [factor for term in terms for factor in term.factors if factor.eval_method.value != "literal"]


def _is_bare(factor: Any) -> bool:
    return factor.eval_method.value == "lookup"


def _names(factor: Any) -> list[str]:
    """The names that a factor looks up."""
    if _is_bare(factor):
        return [factor.expr]
    nodes = list(ast.walk(ast.parse(_QUOTED.sub("(0)", factor.expr).strip(), mode="eval")))
    names = [node for node in nodes if isinstance(node, ast.Name)]
    local = {node.arg for node in nodes if isinstance(node, ast.arg)}
    local |= {node.id for node in names if isinstance(node.ctx, ast.Store)}
    quoted = ["".join(groups) for groups in _QUOTED.findall(factor.expr)]
    return quoted + [node.id for node in names if node.id not in local]


def _check_column(name: str, table: pd.DataFrame) -> None:
    check_among(name, table.columns, f"The formula uses {name!r}, which is not a column of data.")


def _design(terms: SimpleFormula, table: pd.DataFrame, namespace: Mapping[str, Any]) -> Terms:
    columns, context = [], {}
    for factor in _factors(terms):
        for name in _names(factor):
            if name in table.columns or _is_bare(factor):
                _check_column(name, table)
                columns.append(name)
            elif name in TRANSFORMS and not callable(namespace.get(name)):
                if name == "lag":
                    raise ValueError(
                        "lag() in a formula shifts rows across units. Add the lag as a column, with "
                        "data.sort_values(time).groupby(unit)[column].shift(), and drop the first period."
                    )
            elif name in namespace:
                context[name] = value = namespace[name]
                if np.shape(value if hasattr(value, "ndim") else ())[:1] == (len(table),):
                    raise ValueError(
                        f"The formula uses {name!r}, which is not a column of data, so its values could be "
                        "matched to units only by position. Add them to data as a column."
                    )
            elif not hasattr(builtins, name):
                _check_column(name, table)
    spec = ModelSpec(formula=terms, na_action="ignore", output="numpy")
    return Terms(spec, tuple(dict.fromkeys(columns)), context)
