"""Reading a kernel's expression. Python's parser gives its tree, and nothing is ever evaluated."""

import ast
import difflib
import inspect
import math
import re
import warnings
from functools import partial
from itertools import accumulate
from typing import Any

from srinv_mpi.base import InputError
from srinv_mpi.kernels.contract import Kernel
from srinv_mpi.kernels.linear import Group, Linear
from srinv_mpi.kernels.matern import Matern, SquaredExponential
from srinv_mpi.kernels.oscillator import SHO
from srinv_mpi.kernels.parameters import Free
from srinv_mpi.kernels.periodic import Periodic
from srinv_mpi.kernels.radial import RationalQuadratic

MOST_CHARACTERS, MOST_DEPTH, MOST_TERMS = 20_000, 16, 64
_TERMS: dict[str, Any] = {
    "se": SquaredExponential,
    "matern": Matern,
    "exponential": partial(Matern, 0.5),
    "rq": RationalQuadratic,
    "periodic": Periodic,
    "sho": SHO,
    "linear": Linear,
    "group": Group,
}
_FLAGS, _TRUTH = ("ard", "lonlat"), {"true": True, "false": False}
_QUOTED = re.compile(r"""("(?:[^"\\]|\\.)*"|'(?:[^'\\]|\\.)*')""")
_SHOWN = 35  # characters on each side of a mistake


class _Reader:
    def __init__(self, text: str) -> None:
        self._text = text

    def mistake(self, where: ast.AST | int, what: str) -> InputError:
        if not isinstance(where, int):  # the tree counts bytes
            where = len(self._text.encode()[: getattr(where, "col_offset", 0)].decode())
        first = max(0, where - _SHOWN)
        shown = self._text[first : where + _SHOWN]
        return InputError(
            f"the kernel {what}, at character {where + 1}:\n  {shown}\n  {' ' * (where - first)}^"
        )

    def _word(self, node: ast.AST) -> str:
        return ast.get_source_segment(self._text, node) or ""

    def _unknown(self, node: ast.AST, kind: str, name: str, known: list[str]) -> InputError:
        name = name if len(name) <= _SHOWN else name[:_SHOWN] + "..."
        close = difflib.get_close_matches(name, known, 1)
        advice = f"{close[0]} may be meant" if close else f"there are {', '.join(known)}"
        return self.mistake(node, f"has no {kind} {name} ({advice})")

    def kernel(self, node: ast.expr) -> Kernel:
        if isinstance(node, ast.BinOp) and isinstance(node.op, ast.Add | ast.Mult):
            left, right = self.kernel(node.left), self.kernel(node.right)
            return left + right if isinstance(node.op, ast.Add) else left * right
        call = node if isinstance(node, ast.Call) else ast.Call(node, [], [])
        if isinstance(node, ast.Constant):
            raise self.mistake(node, "has a value in place of a term (a multiple is variance=)")
        if not isinstance(call.func, ast.Name):
            raise self.mistake(node, "can only add and multiply terms, such as se() * linear()")
        if (make := _TERMS.get(name := call.func.id.lower())) is None:
            raise self._unknown(node, "term", call.func.id, list(_TERMS))
        if call.args:
            raise self.mistake(call.args[0], "needs a name for each value, as in lengthscale=2")
        known, values = list(inspect.signature(make).parameters), {}
        for keyword in call.keywords:
            if keyword.arg is None or keyword.arg not in known:
                raise self._unknown(keyword, f"{name} with", str(keyword.arg), known)
            if keyword.arg in values:
                raise self.mistake(keyword, f"gives {keyword.arg} twice")
            read = (
                self._flag
                if keyword.arg in _FLAGS
                else self._column
                if keyword.arg == "on"
                else self._parameter
            )
            if isinstance(keyword.value, ast.List | ast.Tuple) and keyword.arg not in _FLAGS:
                values[keyword.arg] = list(map(read, keyword.value.elts))
            else:
                values[keyword.arg] = read(keyword.value)
        term: Kernel = self._made(node, make, **values)
        return term

    def _made(self, node: ast.AST, make: Any, *arguments: Any, **named: Any) -> Any:
        try:
            return make(*arguments, **named)
        except InputError as error:
            raise self.mistake(node, f"is refused: {error}") from None
        except TypeError:
            raise self.mistake(node, "needs free(start) or free(start, low, high)") from None

    def _flag(self, node: ast.expr) -> Any:
        if (word := self._word(node).lower()) not in _TRUTH:
            raise self.mistake(node, "needs true or false")
        return _TRUTH[word]

    def _column(self, node: ast.expr) -> Any:
        if isinstance(node, ast.Constant) and type(node.value) in (str, int):
            return node.value
        if not re.fullmatch(r"[\w.]+", word := self._word(node)):
            raise self.mistake(node, "needs a column's name, which may be in quotes")
        return word

    def _number(self, node: ast.expr) -> float:
        try:
            value = float(self._word(node))
        except ValueError:
            value = math.nan
        if math.isnan(value):
            raise self.mistake(node, "needs a number, or free(start)")
        return value

    def _parameter(self, node: ast.expr) -> Any:
        if not isinstance(node, ast.Call) or self._word(node.func).lower() != "free":
            return self._number(node)
        named = {str(keyword.arg): self._number(keyword.value) for keyword in node.keywords}
        return self._made(node, Free, *map(self._number, node.args), **named)


def parse_kernel(expression: str) -> Kernel:
    """The kernel that `str` gave, or that `--kernel` takes. Not collective.

    expression: such as "se() + se() * periodic(period=1) + rq(lengthscale=free(1.2))".
    """
    if not isinstance(expression, str) or not 0 < len(expression.strip()) <= MOST_CHARACTERS:
        raise InputError(f"a kernel's expression is text, of 1 to {MOST_CHARACTERS:,} characters")
    text = re.sub(r"[\r\n\t\f\v]", " ", expression.encode(errors="replace").decode()).strip()
    reader, bare = _Reader(text), _QUOTED.sub(lambda quoted: "_" * len(quoted[0]), text)
    if stray := re.search(r"[^\w\s.,=+*()\[\]'\"-]", bare):
        raise reader.mistake(stray.start(), f"cannot hold {stray[0]!r} outside quotes")
    depths = list(accumulate((each in "([") - (each in ")]") for each in bare))
    if max(depths) > MOST_DEPTH:
        raise reader.mistake(depths.index(MOST_DEPTH + 1), f"has brackets over {MOST_DEPTH} deep")
    if len(re.findall(r"\*|(?<![\d.][eE])\+", bare)) >= MOST_TERMS:
        raise InputError(f"the kernel has over {MOST_TERMS} terms")
    try:
        with warnings.catch_warnings(action="ignore"):
            tree = ast.parse(text, mode="eval")
    except SyntaxError as error:
        where = min(error.offset or len(text) + 1, len(text) + 1) - 1
        raise reader.mistake(where, f"cannot be read ({error.msg.partition('. ')[0]})") from None
    except (ValueError, RecursionError, MemoryError):
        raise reader.mistake(0, "cannot be read") from None
    return reader.kernel(tree.body)
