"""The values of expressions over a table's rows. What is missing stays missing."""

import ast
from collections.abc import Callable
from functools import reduce
from typing import Any

import numpy as np

from selfcal_cli.errors import InputError

Values = Any  # a masked array of booleans, integers, floats or bytes: one value, or one a row
# Gives the values of a name. They are to be text if the second argument is true.
Lookup = Callable[[str, bool], Values]

_ARITHMETIC = {
    ast.Add: np.add,
    ast.Sub: np.subtract,
    ast.Mult: np.multiply,
    ast.Div: np.divide,
    ast.Pow: np.power,
}
_DIVISIONS = {ast.FloorDiv: np.floor_divide, ast.Mod: np.mod}
_BITS = {
    ast.BitAnd: np.bitwise_and,
    ast.BitOr: np.bitwise_or,
    ast.LShift: np.left_shift,
    ast.RShift: np.right_shift,
}
_COMPARISONS = {
    ast.Eq: np.equal,
    ast.NotEq: np.not_equal,
    ast.Lt: np.less,
    ast.LtE: np.less_equal,
    ast.Gt: np.greater,
    ast.GtE: np.greater_equal,
}
_NUMPY_NAMES = {"min": "minimum", "max": "maximum", "round": "rint"}


def evaluate(tree: ast.expr, lookup: Lookup, *, as_text: bool = False) -> Values:
    """Evaluate a tree from `syntax.parse`."""
    match tree:
        case ast.Name(name):
            return lookup(name, as_text)
        case ast.Constant(value):
            return np.ma.array([value.encode() if isinstance(value, str) else value])
        case ast.UnaryOp(operator, operand):
            return _unary(operator, evaluate(operand, lookup))
        case ast.BinOp(left, operation, right):
            return _binary(operation, evaluate(left, lookup), evaluate(right, lookup))
        case ast.BoolOp(connective, parts):
            join = _both if isinstance(connective, ast.And) else _either
            return reduce(join, (truth(evaluate(part, lookup)) for part in parts))
        case ast.Compare(left, tests, others):
            sides = [left, *others]
            textual = any(isinstance(getattr(side, "value", None), str) for side in sides)
            values = [evaluate(side, lookup, as_text=textual) for side in sides]
            return reduce(_both, map(_compared, tests, values, values[1:]))
        case ast.Call(ast.Name(name), arguments):
            return _call(name, [evaluate(argument, lookup) for argument in arguments])
    raise AssertionError(tree)


def truth(values: Values) -> Values:
    return _applied(np.not_equal, _numeric(values), np.ma.array([0]))


def _applied(function: Any, *arguments: Values) -> Values:
    """Apply a function. The result is missing where any argument is, or where it is NaN."""
    with np.errstate(all="ignore"):
        result = function(*(argument.data for argument in arguments))
    missing = result != result
    for argument in arguments:
        missing |= np.ma.getmaskarray(argument)
    return np.ma.array(result, mask=missing)


def _both(left: Values, right: Values) -> Values:
    """The result is false if either side is, even where the other is missing."""
    false = ~left.filled(True) | ~right.filled(True)
    true = left.filled(False) & right.filled(False)
    return np.ma.array(true, mask=~(true | false))


def _either(left: Values, right: Values) -> Values:
    return ~_both(~left, ~right)


def _numeric(values: Values) -> Values:
    if values.dtype.kind == "S":
        example = values.compressed()[:1].tobytes().rstrip(b"\0").decode(errors="replace")
        raise InputError(f"text such as '{example}' can only be compared with other text")
    return values


def _floats(values: Values) -> Values:
    return _numeric(values).astype(float)


def _integers(values: Values) -> Values:
    whole = _numeric(values).filled(0)
    if whole.dtype.kind == "f" and not ((whole == np.rint(whole)) & (abs(whole) <= 2**53)).all():
        raise InputError("bit masks need whole numbers")
    return np.ma.array(whole.astype(np.int64), mask=np.ma.getmaskarray(values))


def _unary(operator: ast.unaryop, values: Values) -> Values:
    if isinstance(operator, ast.UAdd):
        return _numeric(values)
    if isinstance(operator, ast.USub):
        return -values if values.dtype.kind == "i" else -_floats(values)
    if isinstance(operator, ast.Not) or values.dtype.kind == "b":
        return ~truth(values)
    return ~_integers(values)


def _binary(operator: ast.operator, left: Values, right: Values) -> Values:
    kind, kinds = type(operator), left.dtype.kind + right.dtype.kind
    if kinds == "bb" and kind in (ast.BitAnd, ast.BitOr):
        return _both(left, right) if kind is ast.BitAnd else _either(left, right)
    if kind in _BITS:
        return _applied(_BITS[kind], _integers(left), _integers(right))
    if kind in _DIVISIONS and kinds == "ii":  # exact, so that long ids can be taken apart
        return _applied(_DIVISIONS[kind], left, np.ma.masked_equal(right, 0))
    return _applied((_ARITHMETIC | _DIVISIONS)[kind], _floats(left), _floats(right))


def _compared(test: ast.cmpop, left: Values, right: Values) -> Values:
    if left.dtype.kind != right.dtype.kind:
        left, right = _numeric(left), _numeric(right)
    return _applied(_COMPARISONS[type(test)], left, right)


def _call(name: str, arguments: list[Values]) -> Values:
    if name == "where":
        condition, chosen, other = arguments
        if chosen.dtype.kind != other.dtype.kind:
            chosen, other = _floats(chosen), _floats(other)
        holds = truth(condition)
        absent = np.where(holds.data, np.ma.getmaskarray(chosen), np.ma.getmaskarray(other))
        values = np.where(holds.data, chosen.data, other.data)
        return np.ma.array(values, mask=absent | holds.mask)
    if name == "isfinite":
        return np.ma.array(np.isfinite(_floats(arguments[0]).filled(np.nan)))
    return _applied(getattr(np, _NUMPY_NAMES.get(name, name)), *map(_floats, arguments))
