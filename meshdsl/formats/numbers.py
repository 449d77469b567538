"""One complex number, as NumPy, MATLAB, Mathematica or a spreadsheet writes it."""

import cmath
import re
from functools import cache

from lark import Lark, LarkError, Token, Transformer, v_args

_LONGEST = 400

# Exact values as Mathematica prints them, such as -I/2 or E^((2*I*Pi)/3)/Sqrt[3].
_FORMULA = r"""
?sum: product | sum "+" product -> add | sum "-" product -> subtract
?product: signed | product "*" signed -> multiply | product power -> multiply | product "/" signed -> divide
?signed: power | "-" signed -> negate | "+" signed
?power: atom | atom "^" signed -> raise_to
?atom: NUMBER -> number | CONSTANT -> constant | "(" sum ")"
    | FUNCTION "[" sum "]" -> call | FUNCTION "(" sum ")" -> call
NUMBER: /(\d+\.?\d*|\.\d+)([eE][+-]?\d+)?/
FUNCTION.2: /sqrt|exp/i
CONSTANT: /pi|[ij]/i | "E"
%ignore " "
"""


@v_args(inline=True)
class _Evaluate(Transformer):  # type: ignore[type-arg]  # Lark 0.12, which Strawberry Fields brings, is not generic
    add, subtract = staticmethod(complex.__add__), staticmethod(complex.__sub__)
    multiply, divide = staticmethod(complex.__mul__), staticmethod(complex.__truediv__)
    raise_to = staticmethod(complex.__pow__)

    def negate(self, value: complex) -> complex:
        return 0 - value  # plain negation would give -0j, on the far side of the branch cut

    def number(self, token: Token) -> complex:
        return complex(token)

    def constant(self, token: Token) -> complex:
        return complex({"pi": cmath.pi, "e": cmath.e}.get(token.lower(), 1j))

    def call(self, function: Token, value: complex) -> complex:
        return cmath.sqrt(value) if function.lower() == "sqrt" else cmath.exp(value)


@cache
def _formula_parser() -> Lark:
    return Lark(_FORMULA, start="sum", parser="lalr", transformer=_Evaluate())


def parse_number(text: str) -> complex | None:
    """The value, which may be NaN or infinite, or None if the text is no number."""
    if len(text) > _LONGEST or "_" in text:
        return None
    try:
        return complex(text)
    except ValueError:
        pass
    text = re.sub(r"`[`\d.]*", "", text).replace("*^", "e").replace("+-", "-")
    if re.search(r"[\d.ijI]\s+[\d.]|\.\d*\.|^[+-]?[\d.]+\s*[+-]\s*[\d.]+$", text):  # two numbers run together
        return None
    try:
        return complex(re.sub(r"\*?[iI](?!n)", "j", "".join(text.split())))
    except ValueError:
        pass
    try:
        value = _formula_parser().parse(text)
    except (LarkError, ArithmeticError, ValueError):
        return None
    return value if isinstance(value, complex) else None
