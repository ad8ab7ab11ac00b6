"""A formula's text as terms, refusing arithmetic that formulas read as something else."""

import ast
from collections.abc import Iterable, Iterator
from typing import Any

import pandas as pd
from formulaic import Formula, SimpleFormula
from formulaic.errors import FormulaicError
from formulaic.parser import DefaultFormulaParser
from formulaic.parser.types import ASTNode, Factor, Term

from pymc_sw.inputs.columns import NUMBERS
from pymc_sw.inputs.expressions import QUOTED, alias, name_of, names_in, parse, unalias


def factors_of(terms: Iterable[Term]) -> list[Factor]:
    """The factors that are not constants."""
    return [factor for term in terms for factor in term.factors if factor.eval_method.value != "literal"]


def is_bare(factor: Factor) -> bool:
    """Whether a factor is a column as it stands."""
    return bool(factor.eval_method.value == "lookup")


def values_in(factor: Factor) -> tuple[str, ...]:
    """The names in a factor that may be columns."""
    return (factor.expr,) if is_bare(factor) else names_in(factor.expr).values


def split_formula(
    formula: str, table: pd.DataFrame, ids: Iterable[Any]
) -> tuple[str, SimpleFormula, SimpleFormula]:
    """The response as typed, and the terms of both sides. A ``.`` stands for no column among ``ids``."""
    if not isinstance(formula, str):
        raise TypeError(f"formula must be text such as 'y ~ x1 + x2', not {type(formula).__name__}.")
    masked = QUOTED.sub(lambda quoted: "_" * len(quoted[0]), formula)
    in_python = _in_python(masked)
    # formulaic confuses quoted names inside calls with one another, so it gets aliases.
    text = QUOTED.sub(lambda q: alias(q[1]) if q[1] and in_python[q.start()] else q[0], formula)
    response = formula[: max(masked.find("~"), 0)].strip()
    taken = {*ids, *(quoted[0][1:-1] for quoted in QUOTED.finditer(response))}
    available = [name for name in table.columns if isinstance(name, str) and name not in taken]
    context = {"__formulaic_variables_available__": available}
    try:
        tree = DefaultFormulaParser().get_ast(text)
        if (
            getattr(tree, "operator", None) is not None
            and tree.operator.symbol == "~"
            and len(tree.args) == 2
        ):
            _check_response(tree.args[0], response)
            _check_operators(tree.args[1], table)
        parsed = Formula(text, _context=context)
    except (FormulaicError, SyntaxError) as error:
        reason = unalias(str(error).splitlines()[0])
        raise ValueError(
            f"The formula {formula!r} cannot be parsed: {reason} Put unusual column names in `backticks`, "
            "and arithmetic inside I(), as in I(x / 100)."
        ) from error
    left, right = getattr(parsed, "lhs", None), getattr(parsed, "rhs", None)
    if not isinstance(left, SimpleFormula) or not isinstance(right, SimpleFormula):
        raise ValueError(f"The formula {formula!r} must have the form 'response ~ x1 + x2', without '|'.")
    left, right = _with_names(left), _with_names(right)
    for factor in factors_of([*left, *right]):
        _check_caret(factor, table)
    return response, left, right


def _in_python(text: str) -> list[bool]:
    """For each character, whether formulaic reads it as Python and not as its own operators."""
    found, nesting = [], [False]
    for previous, character in zip(" " + text, text, strict=False):
        if character in "({[":
            nesting.append(nesting[-1] or character != "(" or previous.isalnum() or previous == "_")
        elif character in ")}]" and len(nesting) > 1:
            nesting.pop()
        found.append(nesting[-1])
    return found


def _with_names(terms: SimpleFormula) -> SimpleFormula:
    return SimpleFormula(
        [Term(Factor(unalias(f.expr), eval_method=f.eval_method) for f in term.factors) for term in terms]
    )


def _spelling(node: Any) -> str:
    """A part of the parsed formula as Python."""
    if not isinstance(node, ASTNode):
        quoted = node.kind.value == "name" and not node.token.isidentifier()
        return f"`{node.token}`" if quoted else unalias(node.token)
    symbol = {"^": "**", "**": "**", ":": " * "}.get(node.operator.symbol, f" {node.operator.symbol} ")
    parts = [f"({_spelling(arg)})" if isinstance(arg, ASTNode) else _spelling(arg) for arg in node.args]
    return symbol.join(parts) if len(parts) > 1 else symbol.strip() + "".join(parts)


def _nodes(tree: Any) -> Iterator[ASTNode]:
    stack = [tree]
    while stack:
        if isinstance(node := stack.pop(), ASTNode):
            stack += node.args
            yield node


def _check_response(tree: Any, response: str) -> None:
    """Of formulaic's operators, only ``y:z`` means on the left what it says."""
    if any(node.operator.symbol != ":" for node in _nodes(tree)):
        raise ValueError(
            f"The response must be one term, not {response!r}. Write arithmetic as I({_spelling(tree)})."
        )
    _check_operators(tree, pd.DataFrame())


def _check_operators(tree: Any, table: pd.DataFrame) -> None:
    for node in _nodes(tree):
        symbol = node.operator.symbol
        if symbol not in ("**", "^", ":", "*", "/", "-") or len(node.args) < 2:
            continue
        if any(inner.operator.symbol in ".|~" for inner in _nodes(node)):
            continue
        left, right = (set(arg.to_terms()) for arg in node.args)
        if symbol == "-" and (absent := right - left - {"1"}):
            last = node.args[0]
            while isinstance(last, ASTNode) and last.operator.symbol in "+-":
                last = last.args[-1]
            raise ValueError(
                f"In a formula, '-' removes a term, but {unalias(str(min(absent)))!r} is not among those "
                f"before it. For a difference, write I({_spelling(last)} - {_spelling(node.args[1])})."
            )
        if fault := _misreading(node, left, right, table):
            raise ValueError(f"In a formula, {fault}. For the arithmetic, write I({_spelling(node)}).")


def _misreading(node: ASTNode, left: set[Term], right: set[Term], table: pd.DataFrame) -> str:
    """How a power, a product or a ratio of numbers differs from what it looks like; empty if it does not."""
    symbol = node.operator.symbol
    numeric = [{f for f in factors_of(side) if _is_numeric(f, table)} for side in (left, right)]
    if symbol in ("**", "^") and numeric[0] and right != {"1"} and set(node.to_terms()) == left:
        return f"{symbol!r} crosses terms with one another, so a term's own power would vanish"
    if symbol in ":*" and numeric[0] & numeric[1] and min(len(left), len(right)) == 1:
        return (
            f"{symbol!r} is an interaction, and that of a term with itself is the term: no square is formed"
        )
    if symbol == "/" and numeric[0] | numeric[1] == set(factors_of(left | right)):
        return "a / b means a + a:b, and divides nothing"
    return ""


def _kind(name: str, table: pd.DataFrame) -> str:
    return pd.api.types.infer_dtype(table[name]) if list(table.columns).count(name) == 1 else ""


def _is_numeric(factor: Factor, table: pd.DataFrame) -> bool:
    if is_bare(factor):
        return _kind(factor.expr, table) in (*NUMBERS, "")
    return not factor.expr.startswith("C(")


def _check_caret(factor: Factor, table: pd.DataFrame) -> None:
    """``^`` is allowed between truth values only."""

    def is_logical(node: ast.AST) -> bool:
        if isinstance(node, ast.Name):
            return _kind(name_of(node.id), table) == "boolean"
        if isinstance(node, ast.BinOp):
            return is_logical(node.left) and is_logical(node.right)
        return isinstance(node, ast.Compare) or (isinstance(node, ast.UnaryOp) and is_logical(node.operand))

    for node in [] if is_bare(factor) else ast.walk(parse(factor.expr)):
        if isinstance(node, ast.BinOp) and isinstance(node.op, ast.BitXor) and not is_logical(node):
            right = factor.expr.replace(" ^ ", "**")
            raise ValueError(f"In {factor.expr}, '^' is Python's exclusive or, not a power. Write {right}.")
