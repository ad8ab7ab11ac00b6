"""The Python inside a formula, such as ``log(`GDP ($)`)``: the names that it uses, and its value.

formulaic holds columns and functions in one namespace, and keeps integers. Here each column gets a private
name, so that it clashes with nothing, and arithmetic is done in floating point.
"""

import ast
import re
from collections.abc import Mapping
from functools import lru_cache
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from formulaic import ModelSpec
from formulaic.materializers import PandasMaterializer
from formulaic.transforms import TRANSFORMS
from formulaic.utils.stateful_transforms import stateful_eval
from formulaic.utils.variables import Variable

_NUMPY = ("sqrt", "abs", "square", "log1p", "expm1", "sin", "cos", "tan", "arcsinh", "floor", "ceil", "sign")
#: What every formula may call. formulaic's own ``exp10(x)`` is x to the tenth power.
FUNCTIONS = TRANSFORMS | {name: getattr(np, name) for name in _NUMPY} | {"exp10": lambda x: 10.0**x}
#: A name in backticks, or else a string, in which backticks mean nothing.
QUOTED = re.compile(r"""`([^`]*)`|"[^"]*"|'[^']*'""")
_ALIAS = re.compile(r"_column_([0-9a-f]*)_")
_MODULES = ("np", "contr")
_BITWISE = (ast.BitAnd, ast.BitOr, ast.BitXor, ast.LShift, ast.RShift, ast.Invert)


def alias(name: str) -> str:
    """An identifier that stands for this column and no other."""
    return f"_column_{name.encode().hex()}_"


def unalias(text: str) -> str:
    """The text with its aliases as names in backticks."""
    return _ALIAS.sub(lambda found: f"`{bytes.fromhex(found[1]).decode()}`", text)


def name_of(identifier: str) -> str:
    """The name that an identifier stands for."""
    return unalias(identifier)[1:-1] if _ALIAS.fullmatch(identifier) else identifier


class _Quotes(ast.NodeTransformer):
    def visit_Call(self, node: ast.Call) -> ast.AST:
        match node:
            case ast.Call(func=ast.Name(id="Q"), args=[ast.Constant(value=str(name))]):
                return ast.Name(alias(name), ast.Load())
        return self.generic_visit(node)


def parse(expression: str) -> ast.AST:
    """The syntax tree, with aliases for the names in backticks or ``Q("...")``."""
    code = QUOTED.sub(lambda found: found[0] if found[1] is None else f" {alias(found[1])} ", expression)
    return _Quotes().visit(ast.parse(code.strip(), mode="eval").body)


class Names(NamedTuple):
    """The names that an expression looks up. Only ``values`` can be columns."""

    values: tuple[str, ...]
    functions: tuple[str, ...]


def _name_nodes(tree: ast.AST) -> tuple[list[ast.Name], list[ast.Name]]:
    nodes = list(ast.walk(tree))
    names = [node for node in nodes if isinstance(node, ast.Name)]
    local = {node.arg for node in nodes if isinstance(node, ast.arg)}
    local |= {node.id for node in names if isinstance(node.ctx, ast.Store)}
    called = {node.func for node in nodes if isinstance(node, ast.Call)}
    called |= {
        n.value for n in nodes if isinstance(n, ast.Attribute) and getattr(n.value, "id", "") in _MODULES
    }
    names = [node for node in names if node.id not in local]
    return [node for node in names if node not in called], [node for node in names if node in called]


@lru_cache(maxsize=4096)
def names_in(expression: str) -> Names:
    """The names in an expression: ``log(log)`` has one as a function, and one as a value."""
    return Names(*(tuple(name_of(node.id) for node in nodes) for nodes in _name_nodes(parse(expression))))


def _float(values: Any) -> Any:
    return values.astype(np.float64) if values.dtype.kind in "iu" else values


def _count(values: Any) -> Any:
    """To NumPy, True + True is True."""
    return 1 * values if getattr(values, "dtype", None) == np.bool_ else values


def _call(function: str, argument: ast.expr) -> ast.Call:
    return ast.Call(ast.Name(function, ast.Load()), [argument], [])


def _keeps_integers(parent: ast.AST, child: ast.AST, inherited: bool) -> bool:
    """Integers stay integers where they are labels or bits: in ``C(year // 10)``, but not in a power."""
    match parent:
        case ast.Call(func=ast.Name(id="C" | "hashed")) | ast.Attribute(attr="astype"):
            return True
        case ast.BinOp(op=op) | ast.UnaryOp(op=op):
            return isinstance(op, _BITWISE) or (inherited and not isinstance(op, ast.Pow))
        case ast.Subscript(slice=index) if index is child:
            return True
        case ast.Compare():
            return isinstance(child, ast.Name)
    return inherited


class _Arithmetic(ast.NodeTransformer):
    """Renames the columns, and converts them where they are computed with."""

    def __init__(self, columns: set[ast.Name]) -> None:
        self.columns = columns
        self.path: list[tuple[ast.AST, bool]] = [(ast.Pass(), False)]

    def visit(self, node: Any) -> Any:
        parent, inherited = self.path[-1]
        integers = _keeps_integers(parent, node, inherited)
        if node in self.columns:
            node = ast.Name(alias(name_of(node.id)), ast.Load())
            node = node if integers else _call("_float_", node)
        else:
            self.path.append((node, integers))
            self.generic_visit(node)
            self.path.pop()
        is_summand = isinstance(getattr(parent, "op", None), ast.Add | ast.Sub | ast.USub)
        return _call("_count_", node) if is_summand and isinstance(node, ast.expr) else node


def evaluate(expression: str, frame: pd.DataFrame, context: Mapping[str, Any], spec: ModelSpec) -> Any:
    """An expression's value. Transforms such as ``scale`` keep what they learn in ``spec``."""
    tree = parse(expression)
    columns = {node for node in _name_nodes(tree)[0] if name_of(node.id) in frame.columns}
    namespace = {**FUNCTIONS, **context, "_float_": _float, "_count_": _count}
    namespace |= {alias(name): frame[name] for name in frame.columns}
    code = ast.unparse(_Arithmetic(columns).visit(tree))
    return stateful_eval(code, namespace, {}, spec.transform_state, spec)


class Materializer(PandasMaterializer):
    """formulaic's builder of model matrices, with ``evaluate`` for its expressions."""

    INTERFACE_EXPLICIT_OVERRIDES = False

    def __init__(self, frame: pd.DataFrame, context: Mapping[str, Any]) -> None:
        super().__init__(pd.DataFrame({name: _float(frame[name]) for name in frame}, frame.index), context)
        self.frame = frame

    def _evaluate(self, expr: str, metadata: Any, spec: ModelSpec) -> tuple[Any, set[Variable]]:
        used = [name for name in names_in(expr).values if name in self.frame.columns]
        variables = {Variable(name, roles=("value",), source="data") for name in used}
        return evaluate(expr, self.frame, self.context, spec), variables
