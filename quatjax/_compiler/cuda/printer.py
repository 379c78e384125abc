"""The nodes of a lowered listing as statements in CUDA C."""

from collections.abc import Callable, Sequence

import numpy as np

from quatjax._compiler.ir import Listing, Node
from quatjax._compiler.operations import GIVES, Kind, Op

_EXPRESSIONS = {
    **{Op.ADD: "{} + {}", Op.SUB: "{} - {}", Op.MUL: "{} * {}", Op.DIV: "{} / {}"},
    **{Op.LT: "{} < {}", Op.LE: "{} <= {}", Op.EQ: "{} == {}", Op.NE: "{} != {}"},
    **{Op.AND: "{} & {}", Op.OR: "{} | {}", Op.NOT: "!{}", Op.SELECT: "{} ? {} : {}"},
    **{Op.NEG: "-{}", Op.ABS: "fabs{f}({})", Op.MULTIPLY_ADD: "fma{f}({}, {}, {})"},
    **{Op.SQRT: "sqrt{f}({})", Op.FLOOR: "floor{f}({})", Op.RINT: "rint{f}({})"},
    # Most listings take these only of huge angles, and of 0 otherwise.
    Op.SIN: "{0} == 0 ? {0} : sine({0})",
    Op.COS: "{0} == 0 ? 1 : cosine({0})",
    **{Op.POWER_OF_TWO: "power_of_two({})", Op.EXPONENT: "exponent({})"},
}
_SUFFIXES = {4: "f", 8: ""}


def preamble(itemsize: int) -> str:
    """The types and the functions that statements use. NVRTC has no `math.h`."""
    info, f = np.finfo(f"f{itemsize}"), _SUFFIXES[itemsize]
    real, integer = ("float", "int") if itemsize == 4 else ("double", "long long")
    name, bias = integer.replace(" ", ""), info.maxexp - 1
    # From 2^nmant on, a float's last bits are those of a whole number.
    biased_zero = literal(2.0**info.nmant + bias, itemsize)
    return f"""\
typedef {real} real;
typedef unsigned {integer} bits;
typedef long long word;
#define from_bits(x) __{name}_as_{real}(({integer})(x))
#define to_bits(x) (bits)__{real}_as_{name}(x)
#define power_of_two(k) from_bits(to_bits(k + {biased_zero}) << {info.nmant})
#define exponent(x) (real)((int)(to_bits(x) >> {info.nmant}) - {bias})
static __device__ __noinline__ real sine(real x) {{ return sin{f}(x); }}
static __device__ __noinline__ real cosine(real x) {{ return cos{f}(x); }}
"""


def _rounded(x: float, itemsize: int) -> np.ndarray[tuple[int, ...]]:
    with np.errstate(over="ignore", under="ignore"):
        return np.array(x, f"f{itemsize}")


def _bits(x: float, itemsize: int) -> str:
    return f"{_rounded(x, itemsize).view(f'u{itemsize}').item():#x}"


def literal(x: float, itemsize: int) -> str:
    if np.isfinite(rounded := _rounded(x, itemsize)):
        return f"({rounded.item().hex()}{_SUFFIXES[itemsize]})"
    return f"from_bits({_bits(x, itemsize)})"


class Statements:
    def __init__(
        self, itemsize: int, read: Callable[[Node], str], prefix: str = "v"
    ) -> None:
        """`read` gives the expression for an input, or for a value of an earlier stage."""
        self._itemsize, self._read, self._prefix = itemsize, read, prefix
        self._names: dict[Node, str] = {}
        self.lines: list[str] = []

    def name(self, node: Node) -> str:
        if node.operation is Op.CONSTANT:
            return literal(float.fromhex(node.detail), self._itemsize)
        return self._names.get(node) or self._declared(node, self._read(node))

    def _declared(self, node: Node, expression: str) -> str:
        name = self._names[node] = f"{self._prefix}{len(self._names)}"
        kind = "bool" if GIVES[node.operation] is Kind.BOOLEAN else "real"
        self.lines.append(f"{kind} {name} = {expression};")
        return name

    def print(self, node: Node) -> None:
        if node.operation is Op.REPEAT:
            self._repeat(node, list(map(self.name, node.arguments)))
        elif node.operation is Op.RESULT:
            self._names[node] = f"{self._names[node.arguments[0]]}_carry{node.detail}"
        elif node.arguments:
            names, f = map(self.name, node.arguments), _SUFFIXES[self._itemsize]
            self._declared(node, _EXPRESSIONS[node.operation].format(*names, f=f))

    def _repeat(self, node: Node, arguments: list[str]) -> None:
        (body, table), lines = node.detail, self.lines
        name = self._names[node] = f"{self._prefix}{len(self._names)}"
        carries = [f"{name}_carry{k}" for k in range(len(body.outputs))]
        lines += map("real {} = {};".format, carries, arguments)
        entries = []
        for k, column in enumerate(zip(*table, strict=True)):
            numbers = ", ".join(_bits(float.fromhex(x), self._itemsize) for x in column)
            lines.append(f"static const bits {name}_column{k}[] = {{{numbers}}};")
            entries.append(f"from_bits({name}_column{k}[{name}])")
        inputs = carries + entries + arguments[len(carries) :]
        inner, following = statements_of(body, inputs, f"{name}_")
        lines += [loop(name, 0, len(table)), *inner]
        lines += [*map("{} = {};".format, carries, following), "}"]


def statements_of(
    listing: Listing, inputs: Sequence[str], prefix: str = "v"
) -> tuple[list[str], list[str]]:
    """With the names of the outputs. Each is a constant or a new variable."""
    statements = Statements(listing.itemsize, lambda x: inputs[x.detail], prefix)
    for node in listing.nodes:
        statements.print(node)
    return statements.lines, list(map(statements.name, listing.outputs))


def loop(index: str, start: str | int, stop: str | int, step: str | int = 1) -> str:
    """Its head. Unrolling would multiply the time to compile."""
    head = f"for (word {index} = {start}; {index} < {stop}; {index} += {step}) {{"
    return f"#pragma unroll 1\n{head}"
