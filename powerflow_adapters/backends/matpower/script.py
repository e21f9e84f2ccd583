"""Evaluate the part of MATLAB that case files use, and refuse the rest by its line.

Most distribution cases end in statements that convert ohms and kW, so a reader that takes only
the tables misreads them. Nothing here calls out of this module: a case file cannot run code.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import NoReturn

import numpy as np
from numpy.typing import NDArray

from powerflow_adapters.backends.matpower.columns import INDEX_FUNCTIONS
from powerflow_adapters.backends.matpower.tokens import Token, tokens
from powerflow_adapters.backends.protocol import FeederError

Matrix = NDArray[np.float64]
# A list is a cell array of text.
Value = Matrix | str | list[str]

_CONSTANTS = {"pi": math.pi, "Inf": math.inf, "inf": math.inf, "NaN": math.nan, "nan": math.nan}
_FUNCTIONS: dict[str, Callable[[Matrix], Matrix]] = {
    "abs": np.abs,
    "acos": np.arccos,
    "asin": np.arcsin,
    "atan": np.arctan,
    "cos": np.cos,
    "exp": np.exp,
    "log": np.log,
    "sin": np.sin,
    "sqrt": np.sqrt,
    "tan": np.tan,
}
_OPERATORS = {"+": np.add, "-": np.subtract, "*": np.multiply, "/": np.divide, "^": np.power}
_SEPARATORS = (";", ",", "\n")
_MOST_CELLS = 10_000_000
_REMEDY = (
    "In MATLAB or Octave, savecase('plain', loadcase('yours')) writes a file of plain numbers."
)


@dataclass(frozen=True)
class Field:
    """One field of the case, with the line that sets it and, for a table, each row's line."""

    value: Value
    line: int
    row_lines: tuple[int, ...] = ()


def evaluate_case(source: str, file: str) -> dict[str, Field]:
    """The fields of the struct that a case file returns."""
    script = _Script(source, file)
    try:
        with np.errstate(all="ignore"):
            return script.run()
    except RecursionError:
        script.fail("the brackets are nested too deeply.")


class _Script:
    """A recursive-descent parser that evaluates as it goes."""

    def __init__(self, source: str, file: str) -> None:
        self.file = file
        self.stream = tokens(source)
        self.token, self.following = next(self.stream), next(self.stream)
        self.line = 1
        self.variables: dict[str, Field] = {}
        self.in_brackets = False
        self.end: int | None = None
        self.literal: Field | None = None

    def fail(self, cause: str, line: int | None = None) -> NoReturn:
        raise FeederError(f"{self.file}, line {line or self.line}: {cause}")

    def unexpected(self, token: Token | None = None) -> NoReturn:
        token = token or self.token
        if token.kind in ("eof", "newline"):
            what = "file" if token.kind == "eof" else "line"
            self.fail(f"the {what} ends in the middle of a statement.", token.line)
        self.fail(f"{token.text!r} is not understood here. {_REMEDY}", token.line)

    def take(self, expected: str | None = None) -> Token:
        if expected is not None and expected not in (self.token.text, self.token.kind):
            self.unexpected()
        taken, self.token, self.following = self.token, self.following, next(self.stream)
        self.line = taken.line
        return taken

    def accept(self, *texts: str) -> bool:
        return self.token.text in texts and bool(self.take())

    # Statements

    def run(self) -> dict[str, Field]:
        self.skip_separators()
        result = self.header() if self.accept("function") else "mpc"
        self.skip_separators()
        while self.token.kind != "eof" and not self.accept("end", "endfunction", "return"):
            self.statement()
            if self.token.kind != "eof" and self.token.text not in _SEPARATORS:
                self.unexpected()
            self.skip_separators()
        while self.accept("end", *_SEPARATORS):
            pass
        self.take("eof")
        prefix = f"{result}."
        return {
            name.removeprefix(prefix): field
            for name, field in self.variables.items()
            if name.startswith(prefix)
        }

    def skip_separators(self) -> None:
        while self.accept(*_SEPARATORS):
            pass

    def header(self) -> str:
        results = self.names() if self.token.text == "[" else [self.take("name").text]
        if len(results) != 1:
            self.fail(f"this is MATPOWER's case format 1, and only format 2 is read. {_REMEDY}")
        self.take("=")
        self.take("name")
        if self.accept("("):
            self.take(")")
        return results[0]

    def names(self) -> list[str]:
        self.take("[")
        names = []
        while not self.accept("]"):
            names.append("~" if self.accept("~") else self.take("name").text)
            self.accept(",")
        return names

    def dotted_name(self) -> str:
        name = self.take("name").text
        while self.accept("."):
            name += "." + self.take("name").text
        return name

    def statement(self) -> None:
        first = self.token
        if first.text == "[":
            names = self.names()
            self.take("=")
            if self.token.text not in INDEX_FUNCTIONS:
                self.unexpected()
            numbers = list(INDEX_FUNCTIONS[self.take().text].values())
            if len(names) > len(numbers):
                self.fail(f"{len(names)} names are given for {len(numbers)} columns.")
            self.define(dict(zip(names, numbers, strict=False)))
        elif self.accept("define_constants"):
            for columns in INDEX_FUNCTIONS.values():
                self.define(columns)
        elif (name := self.dotted_name()) in self.variables and self.token.text == "(":
            self.assign_part(name)
        elif self.accept("="):
            if any(key.startswith(f"{name}.") for key in self.variables):
                self.unexpected(first)
            value = self.expression()
            rows = self.literal.row_lines if self.literal and self.literal.value is value else ()
            self.variables[name] = Field(value, first.line, rows)
        else:
            self.unexpected(first)

    def define(self, numbers: dict[str, int]) -> None:
        self.variables |= {name: Field(_scalar(n), self.line) for name, n in numbers.items()}

    def assign_part(self, name: str) -> None:
        field = self.variables[name]
        matrix = self.numeric(field.value).copy()
        rows, columns = self.subscripts(name, matrix)
        self.take("=")
        value = self.numeric(self.expression())
        if value.size != 1 and value.shape != (rows.size, columns.size):
            self.fail(
                f"{value.shape[0]}×{value.shape[1]} values do not fit "
                f"{rows.size}×{columns.size} cells of {name}. {_REMEDY}"
            )
        matrix[np.ix_(rows, columns)] = value
        self.variables[name] = Field(matrix, field.line, field.row_lines)

    # Expressions, from the loosest binding to the tightest

    def expression(self) -> Value:
        value = self.sum()
        if not self.accept(":"):
            return value
        first, last = self.numeric(value), self.numeric(self.sum())
        if first.size != 1 or last.size != 1 or not abs(last - first).item() < _MOST_CELLS:
            self.fail("a range needs one number at each end, at most ten million apart.")
        return (first + np.arange(math.floor((last - first).item()) + 1.0)).reshape(1, -1)

    def sum(self) -> Value:
        value = self.product()
        while self.token.text in ("+", "-"):
            # [a -b] has two cells; [a - b] and [a-b] have one.
            if self.in_brackets and self.token.after_space and not self.following.after_space:
                break
            value = self.combine(value, self.take().text, self.product())
        return value

    def product(self) -> Value:
        value = self.signed(self.power)
        while self.token.text in ("*", "/", ".*", "./"):
            value = self.combine(value, self.take().text, self.signed(self.power))
        return value

    def signed(self, operand: Callable[[], Value]) -> Value:
        if self.accept("-"):
            return -self.numeric(self.signed(operand))
        return self.numeric(self.signed(operand)) if self.accept("+") else operand()

    def power(self) -> Value:
        value = self.atom()
        while True:
            if self.token.text in ("^", ".^"):
                value = self.combine(value, self.take().text, self.signed(self.atom))
            elif not self.token.after_space and self.accept("'"):
                value = value if isinstance(value, list) else self.numeric(value).T
            else:
                return value

    def combine(self, left: Value, operator: str, right: Value) -> Matrix:
        a, b = self.numeric(left), self.numeric(right)
        cell_by_cell = {"*": 1 in (a.size, b.size), "/": b.size == 1, "^": a.size == b.size == 1}
        if not cell_by_cell.get(operator, True):
            self.fail(f"{operator!r} on matrices is not understood. Cell by cell is '.{operator}'.")
        if 1 not in (a.size, b.size) and a.shape != b.shape:
            self.fail(f"the two sides of {operator!r} differ in size: {a.shape} and {b.shape}.")
        return _OPERATORS[operator[-1]](a, b)

    def atom(self) -> Value:
        if self.token.kind == "number":
            return _scalar(float(self.take().text))
        if self.token.kind == "text":
            text = self.take().text
            return text[1:-1].replace(2 * text[0], text[0])
        if self.token.text == "(":
            return self.parenthesised()
        if self.token.text in ("[", "{"):
            return self.bracketed()
        if self.end is not None and self.accept("end"):
            return _scalar(self.end)
        name = self.dotted_name()
        called = self.token.text == "(" and not (self.in_brackets and self.token.after_space)
        if name in self.variables:
            value = self.variables[name].value
            if not called:
                return value
            matrix = self.numeric(value)
            return matrix[np.ix_(*self.subscripts(name, matrix))]
        if name in _FUNCTIONS and called:
            return _FUNCTIONS[name](self.numeric(self.parenthesised()))
        if name in _CONSTANTS:
            return _scalar(_CONSTANTS[name])
        self.fail(f"{name!r} is not defined above, nor a function that is understood. {_REMEDY}")

    def parenthesised(self) -> Value:
        outer, self.in_brackets = self.in_brackets, False
        self.take("(")
        value = self.expression()
        self.take(")")
        self.in_brackets = outer
        return value

    def subscripts(self, name: str, matrix: Matrix) -> list[NDArray[np.intp]]:
        """The rows and columns that "(rows, columns)" selects, counted from 0."""
        outer = self.in_brackets, self.end
        self.take("(")
        selected = []
        for size, closer in zip(matrix.shape, ",)", strict=True):
            self.in_brackets, self.end = False, size
            if self.accept(":"):
                numbers = np.arange(1.0, size + 1)
            else:
                numbers = self.numeric(self.expression()).ravel(order="F")
            self.take(closer)
            if (wrong := numbers[~np.isin(numbers, np.arange(1, size + 1))]).size:
                rows, columns = matrix.shape
                self.fail(f"index {wrong[0]:g} is outside {name}, which is {rows}×{columns}.")
            selected.append(numbers.astype(np.intp) - 1)
        if selected[0].size * selected[1].size > _MOST_CELLS:
            self.fail("this selects more than ten million cells.")
        self.in_brackets, self.end = outer
        return selected

    def bracketed(self) -> Value:
        """A matrix in [ ], or a cell array of text in { }."""
        outer, self.in_brackets = self.in_brackets, True
        opening = self.take()
        closer = "]" if opening.text == "[" else "}"
        rows: list[list[float]] = []
        lines: list[int] = []
        texts: list[str] = []
        new_row = parted = True
        while not self.accept(closer):
            if self.token.text in _SEPARATORS:
                new_row, parted = self.take().text != "," or new_row, True
                continue
            if self.token.kind == "eof":
                self.fail(f"this {opening.text} is never closed.", opening.line)
            if not (parted or self.token.after_space):
                self.unexpected()
            if closer == "}":
                text = self.take("text").text
                texts.append(text[1:-1].replace(2 * text[0], text[0]))
            else:
                if new_row:
                    rows.append([])
                    lines.append(self.token.line)
                rows[-1] += self.cells(len(rows[-1]))
            new_row = parted = False
        self.in_brackets = outer
        if closer == "}":
            return texts
        for row, line in zip(rows, lines, strict=True):
            if len(row) != len(rows[0]):
                self.fail(f"this row has {len(row)} cells, but the first has {len(rows[0])}.", line)
        matrix = np.array(rows, dtype=float) if rows else np.zeros((0, 0))
        self.literal = Field(matrix, opening.line, tuple(lines))
        return matrix

    def cells(self, so_far: int) -> list[float]:
        """The next one or more cells of a matrix's row."""
        # Nearly all cells are plain numbers, which need no descent.
        if self.token.kind == "number" and self.following.kind in ("number", "newline"):
            return [float(self.take().text)]
        value = self.numeric(self.expression())
        if len(value) != 1 or so_far + value.size > _MOST_CELLS:
            self.fail(f"a matrix inside a matrix is not understood. {_REMEDY}")
        return value[0].tolist()

    def numeric(self, value: Value) -> Matrix:
        if not isinstance(value, np.ndarray):
            self.fail("text stands where a number is needed.")
        return value


def _scalar(number: float) -> Matrix:
    return np.array([[number]], dtype=float)
