"""Linear constraints on the inputs and targets of suggested runs.

`Request.of` reads the user's constraints from text with `parse_constraints`. The text is parsed, and never
evaluated. `relations` gives the equalities that the fit found among the training inputs.
"""

import ast
import difflib
import itertools
import re
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from prospar_lightning.errors import ProSparError
from prospar_lightning.io.columns import Columns, listing, matches

# The length of the longest constraint that is parsed.
MAX_CHARACTERS = 10_000
# For each comparison, the sign s that puts it in the form s (left − right) ≤ 0, or = 0.
_SIDES = {ast.LtE: 1, ast.Lt: 1, ast.GtE: -1, ast.Gt: -1, ast.Eq: 1}


class Constraint(NamedTuple):
    """The linear constraint `inputs` · x + `targets` · y ≤ `total`, on a run's inputs x and targets y."""

    text: str  # as the user wrote it, for messages
    inputs: np.ndarray  # (d,), the coefficients of the inputs
    targets: np.ndarray  # (t,), the coefficients of the targets
    total: float
    equality: bool  # whether the comparison is = rather than ≤
    strict: bool = False  # whether it is < rather than ≤

    def allows(self, x: np.ndarray, rounding: float) -> np.ndarray:
        """Return a mask (n,) of the rows of inputs x (n, d) that meet this constraint.

        The tolerance is the share `rounding` of the sum of the terms' sizes. A constraint that involves a
        target allows every row, because the inputs alone cannot decide it.
        """
        used = self.inputs != 0
        excess = x[:, used] @ self.inputs[used] - self.total
        tolerance = rounding * np.abs(x[:, used]) @ np.abs(self.inputs[used])
        if self.strict:
            met = excess < -tolerance
        elif self.equality:
            met = np.abs(excess) <= tolerance
        else:
            met = excess <= tolerance
        return np.asarray(met | self.targets.any())


def relations(found: Sequence[Sequence[float]], columns: Columns) -> list[Constraint]:
    """Return the linear equalities that all training rows obey, such as shares that sum to 1, as constraints.

    `found` is `RunPattern.relations`. Each entry holds a coefficient for each input, and then the total.
    """
    constraints = []
    for *coefficients, total in found:
        terms = (_term_text(c, name) for c, name in zip(coefficients, columns.inputs, strict=True) if c)
        # Adding 0 turns a total of -0.0 into 0.0.
        text = f"{' '.join(terms).removeprefix('+ ')} = {total + 0:.6g}"
        constraints.append(
            Constraint(text, np.array(coefficients), np.zeros(len(columns.targets)), total, equality=True)
        )
    return constraints


def _term_text(coefficient: float, name: str) -> str:
    """Return one term of a sum as text with its sign, such as "+ a" or "- 2*b"."""
    sign = "+" if coefficient > 0 else "-"
    factor = "" if abs(coefficient) == 1 else f"{abs(coefficient):.6g}*"
    return f"{sign} {factor}{listing([name])}"


def parse_constraints(given: str | Sequence[str] | None, columns: Columns) -> list[Constraint]:
    """Read the user's constraints from text such as "a + 2*b <= 1; 0 <= stress <= 4".

    The entries of a list count as if they were joined by semicolons.
    """
    texts = [given] if isinstance(given, str) else given or []
    if not isinstance(texts, Sequence) or not all(isinstance(text, str) for text in texts):
        raise ProSparError("constraints must be text, such as 'a + 2*b <= 1; stress <= 4'.")
    parts = (part.strip() for text in texts for part in text.split(";"))
    return [constraint for part in parts if part for constraint in _Reader(part, columns).constraints()]


class _Reader:
    """A parser for the text of one linear constraint, or of a chain of them such as "0 <= a <= 1".

    It represents a linear expression as an array (d + t + 1,): a coefficient for each input and each target,
    and then the constant term.
    """

    def __init__(self, text: str, columns: Columns) -> None:
        self.text = text
        self.columns = columns
        self.names = [*columns.inputs, *columns.targets]

    def _refused(self, problem: str) -> ProSparError:
        return ProSparError(f"The constraint {self.text[:200]!r} {problem}.")

    def _not_linear(self) -> ProSparError:
        return self._refused(
            "is no linear comparison. Write it as 'a + 2*b <= 1', with semicolons between several"
        )

    def constraints(self) -> list[Constraint]:
        """Parse the text, and return a constraint for each comparison in it."""
        # A column's name may hold spaces, signs or brackets, which Python's parser would misread. So each
        # name is found by its spelling, longest first, and replaced by an underscore and its position.
        spellings = sorted(
            (name for name in self.names if not re.fullmatch(r"[\d.]*", name)), key=len, reverse=True
        )
        known = "|".join(map(re.escape, spellings)) or "(?!)"
        # The alternatives are a name in backquotes, a column's exact name, and any other word.
        pattern = rf"`([^`]*)`|(?<![\w.])({known})(?!\w)|(?<![\w.])([^\W\d]\w*)"
        text = re.sub(pattern, lambda found: f"_{self._position(found[found.lastindex or 0])}", self.text)
        text = re.sub(r"(?<![<>=!])=(?!=)", "==", text.replace("≤", "<=").replace("≥", ">="))
        try:
            tree = ast.parse(text, mode="eval").body if len(text) <= MAX_CHARACTERS else None
            if not isinstance(tree, ast.Compare) or not all(
                type(operator) in _SIDES for operator in tree.ops
            ):
                raise self._not_linear()
            sides = [self._linear(side) for side in (tree.left, *tree.comparators)]
        except (SyntaxError, RecursionError, MemoryError, OverflowError, UnicodeError):
            raise self._not_linear() from None
        return [
            self._constraint(_SIDES[type(op)] * (left - right), op)
            for op, (left, right) in zip(tree.ops, itertools.pairwise(sides), strict=True)
        ]

    def _position(self, name: str) -> int:
        """Return the position of `name` among the inputs and targets. It must be a numeric column."""
        found = matches(name, self.names)
        if not found:
            close = difflib.get_close_matches(name, self.names, 1)
            hint = f"Did you mean {close[0]!r}? " if close else ""
            raise self._refused(
                f"names {name!r}, which is no input or target. {hint}The columns are: {listing(self.names)}"
            )
        if self.names[found[0]] in [*self.columns.levels, *self.columns.dates]:
            raise self._refused(
                f"names {name!r}, which is no number but a category or a date. Limit it with the bounds"
            )
        return found[0]

    def _linear(self, node: ast.expr) -> np.ndarray:
        """Convert the syntax tree `node` of a linear expression, such as 2*a + 1, to its coefficients.

        The result (d + t + 1,) holds a coefficient for each input and each target, and then the constant
        term. Raises an error if the expression is not linear.
        """
        terms = np.zeros(len(self.names) + 1)
        match node:
            case ast.Constant(value=int(value) | float(value)):
                terms[-1] = value
            case ast.Name(id=name):
                terms[int(name[1:])] = 1
            case ast.UnaryOp(op=ast.USub() | ast.UAdd() as sign, operand=operand):
                terms = self._linear(operand) * (-1 if isinstance(sign, ast.USub) else 1)
            case ast.BinOp(left=left, op=operator, right=right):
                terms = self._combined(self._linear(left), operator, self._linear(right))
            case _:
                raise self._not_linear()
        return terms

    def _combined(self, left: np.ndarray, operator: ast.operator, right: np.ndarray) -> np.ndarray:
        """Apply an arithmetic `operator` to two linear expressions. The result must be linear too."""
        match operator:
            case ast.Add():
                return left + right
            case ast.Sub():
                return left - right
            case ast.Mult() if not (left[:-1].any() and right[:-1].any()):
                return left * right[-1] if left[:-1].any() else left[-1] * right
            case ast.Div() if right[-1] and not right[:-1].any():
                return left / right[-1]
        raise self._not_linear()

    def _constraint(self, terms: np.ndarray, operator: ast.cmpop) -> Constraint:
        """Return the `Constraint` that compares the linear expression `terms` with zero.

        `terms` (d + t + 1,) holds a coefficient for each input and each target, and then the constant term.
        The comparison is = if the `operator` is ==, < if it is strict, and otherwise ≤.
        """
        inputs, targets = np.split(terms[:-1], [len(self.columns.inputs)])
        if not np.isfinite(terms).all() or not terms[:-1].any():
            raise self._refused("limits no input or target. Name one, with finite numbers")
        if isinstance(operator, ast.Eq) and targets.any():
            raise self._refused(
                "asks a target for one exact value, which no run will have. Give a range, as '3.9 <= "
                "stress <= 4.1'"
            )
        return Constraint(
            self.text,
            inputs,
            targets,
            -terms[-1],
            equality=isinstance(operator, ast.Eq),
            strict=isinstance(operator, ast.Lt | ast.Gt),
        )
