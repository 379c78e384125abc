"""One kernel that runs a script's instructions, with a warp for each tile of problems.

Each problem of a tile has a lane, as on the CPU, and the words are laid out as
`llvm/interpreter.py` says. A tile may have fewer lanes than the warp has threads. Each
problem then has several *workers*, which share the longest loop of each nest.
"""

import string
from collections.abc import Iterator, Sequence
from typing import Any, NamedTuple, Self

from quatjax._compiler.cuda.printer import literal, loop, preamble, statements_of
from quatjax._compiler.operations import Op
from quatjax._compiler.scripts.instructions import Instruction
from quatjax._compiler.scripts.nests import Body

WARP = 32  # threads; a block is one warp
COMMON = "jump", "if_none", "if_few", "fetch", "put"
"""The routines that every script has. They are numbered first, and the nests after them."""
FIRST_TOTALS = {Op.ADD: 0.0, Op.MAXIMUM: -float("inf")}

_LINES_OF_A_PART = 1_500  # which compile in about a second
_NEST_PARAMETERS = (
    "const word* __restrict__ words, char* space, int lanes, int worker, int workers"
)
_MACROS = f"""
#define WHOLE_WARP 0xffffffffu
#define AT(offset) *(real*)(space + (offset))
#define add(a, b) a + b
#define maximum(a, b) (a > b) | (a != a) ? a : b
// Each worker ends with the same total, added up in an order that the lanes alone decide.
#define GATHER(total, reducer) \\
    _Pragma("unroll 1") for (int k = lanes; k < {WARP}; k *= 2) {{ \\
        auto other = __shfl_xor_sync(WHOLE_WARP, total, k); \\
        total = reducer(total, other); \\
    }}
"""
_KERNEL = string.Template("""
extern "C" __global__ void __launch_bounds__($warp)
kernel(const word* __restrict__ program, word end, char* spaces, word space_bytes,
       word lanes, word first, word count, $home_parameters) {
    const word homes[] = {$homes};
    int lane = threadIdx.x % lanes, worker = threadIdx.x / lanes, workers = $warp / lanes;
    word problem = first + blockIdx.x * lanes + lane;
    if (problem >= count) problem = count - 1;  // an idle lane must not leave the warp
    char* space = spaces + blockIdx.x * space_bytes + lane * sizeof(real);
    for (word index = 0; index < end; __syncwarp()) {
        const word routine = program[index], *words = program + index + 1;
        switch (routine) {
        case $jump:
            index = words[0];
            break;
        case $if_none:
            index = __any_sync(WHOLE_WARP, AT(words[1]) != 0) ? index + 3 : words[0];
            break;
        case $if_few:  // no tile is parked, for other warps go on meanwhile
            index += 3;
            break;
        case $fetch:
        case $put: {
            real* row = (real*)(homes[2 * words[0]] + problem * homes[2 * words[0] + 1]);
            for (word k = worker; k < words[1]; k += workers) {
                real& inside = AT(words[2] + k * lanes * sizeof(real));
                if (routine == $put) row[k] = inside;
                else inside = row[k];
            }
            index += 4;
            break;
        }
        $nests
        }
    }
}
""")


class Nest(NamedTuple):
    """What a nest's code depends on. The fields are those of `Iteration`."""

    body: Body
    kept: int
    reduced: int
    walks: tuple[int, ...]
    is_long: bool
    longest: int
    """The loop that the workers share."""

    @classmethod
    def of(cls, instruction: Instruction) -> Self:
        assert not isinstance(instruction.routine, str)
        _, body, (kept, reduced, walks, is_long, _) = instruction.routine
        extents: list[Any] = list(instruction.numbers[: kept + reduced])
        longest = extents.index(max(extents)) if extents else 0
        return cls(body, kept, reduced, walks, is_long, longest)

    @property
    def rank(self) -> int:
        return self.kept + self.reduced

    @property
    def first_offset(self) -> int:
        """Among its arguments."""
        return self.rank * (2 + max(self.walks))

    @property
    def arguments(self) -> int:
        return self.first_offset + len(self.walks)


def _loop(nest: Nest, level: int) -> str:
    start, step = ("worker", "workers") if level == nest.longest else ("0", "1")
    return loop(f"i{level}", start, f"words[{level}]", step)


def _place(nest: Nest, operand: int, levels: int) -> str:
    """Inside so many of the loops."""
    strides = nest.rank * (1 + nest.walks[operand])
    steps = "".join(f"i{k} * words[{strides + k}] + " for k in range(levels))
    return f"AT({steps}words[{nest.first_offset + operand}])"


def _lines(nest: Nest, itemsize: int) -> Iterator[str]:
    stores = dict(enumerate((x for _, x in nest.body.stores), nest.body.loads))
    reducers = {k: x for k, x in stores.items() if x}
    firsts = [literal(FIRST_TOTALS[x], itemsize) for x in reducers.values()]
    # Each round starts from the first totals, so the listing gives single terms.
    loads = [_place(nest, k, nest.rank) for k in range(nest.body.loads)]
    arithmetic, results = statements_of(nest.body.listing(itemsize), loads + firsts)

    if not nest.rank:
        yield "if (worker) return;"
    yield from (_loop(nest, level) for level in range(nest.kept))
    for k, first in zip(reducers, firsts, strict=True):
        yield f"{'double' if nest.is_long else 'real'} total{k} = {first};"
    yield from (_loop(nest, level) for level in range(nest.kept, nest.rank))
    yield from arithmetic
    for (k, reducer), name in zip(stores.items(), results, strict=True):
        if reducer:
            yield f"total{k} = {reducer}(total{k}, {name});"
        else:
            yield f"{_place(nest, k, nest.rank)} = {name};"
    yield "}" * nest.reduced
    is_shared = nest.longest >= nest.kept
    for k, reducer in reducers.items():
        yield f"GATHER(total{k}, {reducer}) if (!worker)" * is_shared
        yield f"{_place(nest, k, nest.kept)} = total{k};"
    yield "}" * nest.kept


def numbered(instructions: Sequence[Instruction]) -> tuple[list[Nest], list[int]]:
    """The distinct nests, and the number of each instruction's routine."""
    numbers: dict[str | Nest, int] = {x: k for k, x in enumerate(COMMON)}
    routines = (
        x.routine if isinstance(x.routine, str) else Nest.of(x) for x in instructions
    )
    found = [numbers.setdefault(x, len(numbers)) for x in routines]
    return [x for x in numbers if isinstance(x, Nest)], found


def sources(nests: Sequence[Nest], homes: int, itemsize: int) -> list[str]:
    """To be linked. The last arguments of `kernel` are each home's address and stride."""
    parts, heads, cases = [list[str]()], [], []
    for k, nest in enumerate(nests, len(COMMON)):
        heads.append(f"__device__ __noinline__ void nest{k}({_NEST_PARAMETERS})")
        lines = [heads[-1], "{", *_lines(nest, itemsize), "}"]
        if len(parts[-1]) + len(lines) > _LINES_OF_A_PART:
            parts.append([])
        parts[-1] += lines
        call = f"nest{k}(words, space, lanes, worker, workers)"
        cases.append(f"case {k}: {call}; index += {1 + nest.arguments}; break;")
    names = [f"{x}{k}" for k in range(homes) for x in ("address", "stride")]
    kernel = _KERNEL.substitute(
        {x: k for k, x in enumerate(COMMON)},
        warp=WARP,
        home_parameters=", ".join(f"word {x}" for x in names),
        homes=", ".join(names),
        nests="\n".join(cases),
    )
    parts.append([*(f"extern {x};" for x in heads), kernel])
    return ["\n".join([preamble(itemsize), _MACROS, *x]) for x in parts if x]
