"""The text of a C file: functions that are translated from JAX, and the tables that they share."""

from collections.abc import Callable, Iterator
from importlib.resources import files
from typing import Any, NamedTuple

import jax

from jaxtrack.codegen.formulas import GATHER, c_type, literal
from jaxtrack.codegen.memory import allocated
from jaxtrack.codegen.program import Builder, Item, Loop, Nest, Step
from jaxtrack.codegen.schedule import scheduled, vectorises
from jaxtrack.codegen.translation import Translation
from jaxtrack.codegen.views import Buffer, View

_MOST_LINES = 300  # in one function, as a compiler's time grows faster than their number
_IN_A_LINE = 6  # numbers of a table


class Parameter(NamedTuple):
    """An array that the C function takes by a pointer, in C's order.

    Attributes:
        rows: the name of an int32 parameter that holds the true length of the first axis, which is
            at least 1. Such an array can only be indexed.
    """

    name: str
    shape: tuple[int, ...] = ()
    dtype: str = "float64"
    rows: str | None = None


class Source:
    """Add functions to it, and then take its `text`."""

    def __init__(self) -> None:
        self._tables: dict[tuple[str, bytes], tuple[str, Buffer]] = {}
        self._functions: list[str] = []

    def add(
        self,
        name: str,
        function: Callable[..., Any],
        parameters: list[Parameter],
        constants: Any = (),
    ) -> None:
        """Translate `function(*constants, *parameters)`, which gives an array or a list of them.

        The C function takes the parameters and then a pointer for each result. It is static, keeps
        no state, and returns 0 only if there is no memory for its work.
        """
        shapes = [jax.ShapeDtypeStruct(x.shape, x.dtype) for x in parameters]
        with jax.enable_x64(True):
            jaxpr = jax.make_jaxpr(function)(*constants, *shapes)
        build, given = Builder(), {x.name: _pointed_to(x) for x in parameters}
        for x in parameters:
            given[x.name].buffer.rows = given[x.rows] if x.rows else None
        leaves = zip(jax.tree.leaves(constants), jaxpr.in_avals, strict=False)
        known = [build.constant(values, kind.dtype) for values, kind in leaves]
        found = Translation(build).run(jaxpr, [*known, *given.values()])
        results = [
            _pointed_to(Parameter(f"result{i}", x.shape, x.dtype)) for i, x in enumerate(found)
        ]
        build.update(results, found)
        writer = _Writer(name, scheduled(build.items), self._table)
        self._functions += writer.functions(list(given.values()), results)

    def text(self) -> str:
        arithmetic = files(__package__).joinpath("arithmetic.c").read_text("utf-8")
        tables = [_definition(*table) for table in self._tables.values()]
        return "\n".join([arithmetic, *tables, *self._functions])

    def _table(self, buffer: Buffer) -> str:
        assert buffer.values is not None
        key = buffer.dtype, buffer.values.tobytes()
        return self._tables.setdefault(key, (f"jt_table{len(self._tables)}", buffer))[0]


def _pointed_to(x: Parameter) -> View:
    size = jax.ShapeDtypeStruct(x.shape, x.dtype).size
    return View.whole(Buffer(x.dtype, size, name=x.name), x.shape)


def _definition(name: str, table: Buffer) -> str:
    assert table.values is not None
    numbers = [literal(x) for x in table.values]
    lines = (", ".join(numbers[i : i + _IN_A_LINE]) for i in range(0, len(numbers), _IN_A_LINE))
    return f"static const {c_type(table.dtype)} {name}[] = {{\n  " + ",\n  ".join(lines) + "\n};\n"


class _Writer:
    """It writes one scheduled program, as a function that calls its own parts."""

    def __init__(self, name: str, items: list[Item], table: Callable[[Buffer], str]) -> None:
        self.name, self.items, self.table, self.memory = name, items, table, allocated(items)
        self.parts: list[str] = []

    def functions(self, given: list[View], results: list[View]) -> list[str]:
        space, names = f"{self.name}_space", [x.buffer.name for x in given + results]
        pointers = [f"const {c_type(x.dtype)} *{x.buffer.name}" for x in given]
        pointers += [f"{c_type(x.dtype)} *{x.buffer.name}" for x in results]
        fields = [f"{kind} {_pool(kind)}[{size}]" for kind, size in self.memory.sizes.items()]
        body = [
            f"void *block = malloc(sizeof({space}) + JT_ALIGNMENT);",
            "if (!block) return 0;",
            f"{space} *w = jt_aligned(block);",
            *(f"w->{name} = {name};" for name in names),
            self._part(self._block(self.items)),
            "free(block);",
            "return 1;",
        ]
        return [
            _braced("typedef struct", [f"{x};" for x in fields + pointers], f" {space};"),
            *self.parts,
            _braced(f"static int {self.name}({', '.join(pointers)})", body),
        ]

    def _block(self, items: list[Item]) -> list[str]:
        """Runs of items become functions of their own once they are long."""
        calls: list[str] = []
        lines: list[str] = []
        for item in items:
            own = list(self._nest(item.steps) if isinstance(item, Nest) else self._control(item))
            if lines and len(lines) + len(own) > _MOST_LINES:
                calls.append(self._part(lines))
                lines = []
            lines += own
        return [*calls, self._part(lines)] if calls else lines

    def _part(self, lines: list[str]) -> str:
        name = f"{self.name}_part{len(self.parts)}"
        self.parts.append(_braced(f"JT_APART void {name}({self.name}_space *restrict w)", lines))
        return f"{name}(w);"

    def _control(self, item: Any) -> Iterator[str]:
        condition = self._element(item.condition)
        if isinstance(item, Loop):
            inner = [*self._block(item.test), f"if (!{condition}) break;", *self._block(item.body)]
            yield from ("for (;;) {", *_indented(inner), "}")
            return
        for number, case in enumerate(item.cases):
            test = f"if ({condition} == {number}) " * (number < len(item.cases) - 1)
            yield from (f"{'} else ' * bool(number)}{test}{{", *_indented(self._block(case)))
        yield "}"

    def _nest(self, steps: list[Step]) -> list[str]:
        """Each input is loaded in the outermost loop in which it stays the same."""
        shape = steps[0].out.shape
        levels: list[list[str]] = [[] for _ in range(len(shape) + 1)]
        names: dict[View, str] = {}

        def named(x: View, value: str, level: int) -> str:
            names[x] = name = f"v{sum(map(len, levels))}"
            levels[level].append(f"const {c_type(x.dtype)} {name} = {value};")
            return name

        def value_of(x: View) -> str:
            if x in names:
                return names[x]
            if x.number is not None:
                return f"({text})" if (text := literal(x.number)).startswith("-") else text
            level = max((axis + 1 for axis, stride in enumerate(x.strides) if stride), default=0)
            summing = any(x == step.out for step in steps)
            return named(x, self._element(x, value_of), len(shape) if summing else level)

        for step in steps:
            if step.formula == GATHER:
                value = self._element(step.inputs[0], value_of, value_of(step.inputs[1]))
            else:
                value = step.formula.text.format(*map(value_of, step.inputs))
            name = named(step.out, value, len(shape))
            if step.out.buffer.name or step.out.buffer in self.memory.places:
                store = f"{self._element(step.out, value_of)} = {name};"
                levels[-1].append(store)
        lines = levels[-1]
        for axis in reversed(range(len(shape))):
            hint = ["JT_INDEPENDENT"] * (axis == len(shape) - 1 and vectorises(steps[0]))
            head = f"for (int i{axis} = 0; i{axis} < {shape[axis]}; i{axis}++) {{"
            lines = [*levels[axis], *hint, head, *_indented(lines), "}"]
        return ["{", *_indented(lines), "}"] if levels[0] else lines

    def _element(self, x: View, value_of: Any = None, *further: str) -> str:
        if x.number is not None and not further:
            return literal(x.number)
        buffer, offset = x.buffer, x.offset
        if buffer.values is not None:
            array = self.table(buffer)
        elif buffer.name is not None:
            array = f"w->{buffer.name}"
        else:
            array, offset = f"w->{_pool(c_type(x.dtype))}", offset + self.memory.places[buffer]
        terms = [*map(value_of or self._element, x.moves), *further]
        terms += [f"i{axis}" + f" * {n}" * (n != 1) for axis, n in enumerate(x.strides) if n]
        return f"{array}[{' + '.join([str(offset)] * bool(offset or not terms) + terms)}]"


def _pool(kind: str) -> str:
    return f"{kind.removesuffix('_t')}s"


def _indented(lines: list[str]) -> list[str]:
    return [f"  {line}" for line in lines]


def _braced(head: str, lines: list[str], tail: str = "") -> str:
    return "\n".join([f"{head} {{", *_indented(lines), f"}}{tail}", ""])
