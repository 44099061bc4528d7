"""The syntax of `table.define` and `table.select`: a small part of Python's, never run as code."""

import ast
import re
import warnings

from selfcal_cli.errors import InputError, brief, suggestion

LENGTH = 2_000  # characters
DEPTH = 100
# Each function has its number of arguments.
FUNCTIONS = {
    **dict.fromkeys(("abs", "sqrt", "exp", "log", "log10", "floor", "round", "isfinite"), 1),
    **dict.fromkeys(("sin", "cos", "tan", "radians", "degrees"), 1),
    **dict.fromkeys(("min", "max", "hypot"), 2),
    "where": 3,
}
_OPERATORS = (
    *(ast.Add, ast.Sub, ast.Mult, ast.Div, ast.FloorDiv, ast.Mod, ast.Pow),
    *(ast.BitAnd, ast.BitOr, ast.LShift, ast.RShift),
)
_TEXT_OR_QUOTED_NAME = re.compile(r"""'[^']*'|"[^"]*"|`([^`]+)`""")


def parse(text: str) -> ast.expr:
    """Parse and check an expression. `a name in backticks` and NAME[2] each become one name."""
    if len(text) > LENGTH:
        raise InputError(f"is longer than {LENGTH:,} characters; split it with table.define")
    quoted: dict[str, str] = {}

    def stand_in(match: re.Match[str]) -> str:
        if not match[1]:
            return match[0]
        name = f"_quoted_{len(quoted)}_"
        quoted[name] = match[1]
        return f" {name} "

    source = _TEXT_OR_QUOTED_NAME.sub(stand_in, text).replace("\n", " ").strip()
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")
            tree = ast.parse(source, mode="eval").body
    except (SyntaxError, ValueError, RecursionError, MemoryError):
        raise InputError(
            f"{brief(text)} is not an expression; write as in (FLAGS & 4) == 0 and SNR > 5, "
            "with an unusual name in `backticks`"
        ) from None
    return _checked(tree, quoted, 0)


def names_in(tree: ast.expr) -> list[str]:
    """List the columns and keywords that an expression uses."""
    nodes = list(ast.walk(tree))
    functions = [node.func for node in nodes if isinstance(node, ast.Call)]
    return [node.id for node in nodes if isinstance(node, ast.Name) and node not in functions]


def _checked(tree: ast.expr, quoted: dict[str, str], depth: int) -> ast.expr:
    if depth > DEPTH:
        raise InputError(f"is nested deeper than {DEPTH} levels; split it with table.define")

    def inner(node: ast.expr) -> ast.expr:
        return _checked(node, quoted, depth + 1)

    match tree:
        case ast.Name(name):
            return ast.Name(quoted.get(name, name))
        case ast.Subscript(ast.Name(name), ast.Constant(int(index))):
            return ast.Name(f"{quoted.get(name, name)}[{index}]")
        case ast.Constant(int(value)) if value >= 2**64:
            raise InputError("has an integer of more than 64 bits; write it as 1e20 is written")
        case ast.Constant(int() | float() | str()):
            return tree
        case ast.UnaryOp(operator, operand):
            return ast.UnaryOp(operator, inner(operand))
        case ast.BinOp(op=ast.BitXor()):
            raise InputError("^ is not allowed; write a power with **")
        case ast.BinOp(left, operation, right) if isinstance(operation, _OPERATORS):
            return ast.BinOp(inner(left), operation, inner(right))
        case ast.BoolOp(connective, values):
            return ast.BoolOp(connective, [inner(value) for value in values])
        case ast.Compare(left, [ast.In() | ast.NotIn() as test], [ast.Tuple(of) | ast.List(of)]):
            equal: list[ast.expr] = [ast.Compare(left, [ast.Eq()], [item]) for item in of]
            among = ast.BoolOp(ast.Or(), [ast.Constant(False), *equal])
            if not isinstance(left, ast.Name | ast.Subscript):  # it is repeated for each item
                raise InputError("`in` takes a column on its left; make one with table.define")
            return inner(among if isinstance(test, ast.In) else ast.UnaryOp(ast.Not(), among))
        case ast.Compare(left, tests, others):
            _check_comparison(tests, others)
            return ast.Compare(inner(left), tests, [inner(other) for other in others])
        case ast.Call(ast.Name(name) as function, arguments, []):
            if name not in FUNCTIONS:
                raise InputError(f"there is no function '{name}'; {suggestion(name, FUNCTIONS)}")
            if len(arguments) != FUNCTIONS[name]:
                raise InputError(f"{name} takes {FUNCTIONS[name]} argument(s)")
            return ast.Call(function, [inner(argument) for argument in arguments], [])
    raise InputError(
        "only columns, numbers, text, arithmetic, comparisons, bit masks, and/or/not and a few "
        "functions are allowed; put a name with a dot or a space in `backticks`"
    )


def _check_comparison(tests: list[ast.cmpop], others: list[ast.expr]) -> None:
    if any(isinstance(test, ast.Is | ast.IsNot | ast.In | ast.NotIn) for test in tests):
        raise InputError("compare with == or !=, or as in band in ('g', 'r')")
    for middle in others[:-1]:
        # a > 1 & b < 2 would mean a > (1 & b) < 2
        if isinstance(middle, ast.BinOp) and isinstance(middle.op, ast.BitAnd | ast.BitOr):
            raise InputError("join comparisons with `and` and `or`, or put each in brackets")
