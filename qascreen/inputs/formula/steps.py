"""Parse an expression, and number its steps.

A step is a node of the syntax tree: an operator, a call, a name, and so on. What training learns is
stored under the steps' numbers, so a change to the tree or to their order would make stored results
compute the wrong thing.
"""

import ast
import operator
from collections.abc import Callable, Iterator

from qascreen.inputs.formula.missing import UserValue

# The operators that are evaluated a step at a time. Any other is left to Python.
OPERATORS: dict[type[ast.AST], Callable[..., UserValue]] = {
    ast.Add: operator.add,
    ast.Sub: operator.sub,
    ast.Mult: operator.mul,
    ast.Div: operator.truediv,
    ast.FloorDiv: operator.floordiv,
    ast.Mod: operator.mod,
    ast.Pow: operator.pow,
    ast.MatMult: operator.matmul,
    ast.USub: operator.neg,
    ast.UAdd: operator.pos,
    ast.BitAnd: operator.and_,
    ast.BitOr: operator.or_,
    ast.Invert: operator.invert,
    ast.Eq: operator.eq,
    ast.NotEq: operator.ne,
    ast.Lt: operator.lt,
    ast.LtE: operator.le,
    ast.Gt: operator.gt,
    ast.GtE: operator.ge,
}


def parse(code: str) -> ast.expr:
    """Parse an expression, and multiply every exponent in it by 1.0.

    A power of floats overflows at once, whereas 9**9**9 in integers would run for hours.
    """
    tree = ast.parse(f"({code})", mode="eval").body
    for node in list(ast.walk(tree)):
        if isinstance(node, ast.BinOp) and isinstance(node.op, ast.Pow):
            one = ast.copy_location(ast.Constant(1.0), node)
            float_exponent = ast.BinOp(node.right, ast.Mult(), one)
            node.right = ast.copy_location(float_exponent, node)
    return tree


def operands(node: ast.expr) -> list[ast.expr] | None:
    """List the steps whose results a step needs, or return None if Python evaluates it whole.

    The first operand of a call is its function or, for a method, the object that has the method.
    Its positional arguments follow, and then the named ones.
    """
    parts: list[ast.expr]
    match node:
        case ast.BinOp(left, op, right) if type(op) in OPERATORS:
            parts = [left, right]
        case ast.UnaryOp(op, operand) if type(op) in OPERATORS:
            parts = [operand]
        case ast.Compare(left, ops, comparators) if all(type(op) in OPERATORS for op in ops):
            parts = [left, *comparators]
        case ast.Call(function, arguments, keywords):
            if any(keyword.arg is None for keyword in keywords):  # as in f(**options)
                return None
            first = function.value if isinstance(function, ast.Attribute) else function
            named_arguments = [keyword.value for keyword in keywords]
            parts = [first, *arguments, *named_arguments]
        case ast.Attribute(owner):
            parts = [owner]
        case ast.Subscript(owner, key):
            parts = [owner, key]
        case ast.List(items) | ast.Tuple(items):
            parts = items
        case _:
            return None
    if any(isinstance(part, ast.Starred) for part in parts):  # as in f(*values)
        return None
    return parts


def steps(tree: ast.expr) -> Iterator[ast.expr]:
    """List the steps, each before its operands. A step's place in this list is its number."""
    pending = [tree]
    while pending:
        node = pending.pop()
        yield node
        parts = operands(node)
        if parts is not None:
            pending.extend(reversed(parts))
