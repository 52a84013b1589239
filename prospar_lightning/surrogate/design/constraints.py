"""Linear constraints on inputs and targets, read from text. The text is parsed, and never evaluated."""

import ast
import difflib
import itertools
import re
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from prospar_lightning.errors import ProSparError
from prospar_lightning.io.columns import Columns, listing, matches

MAX_CHARACTERS = 10_000
_SIDES = {ast.LtE: 1, ast.Lt: 1, ast.GtE: -1, ast.Gt: -1, ast.Eq: 1}


class Constraint(NamedTuple):
    """inputs · x + targets · y ≤ total, or = if it is an `equality`."""

    text: str
    inputs: np.ndarray
    targets: np.ndarray
    total: float
    equality: bool
    strict: bool = False

    def allows(self, x: np.ndarray, rounding: float) -> np.ndarray:
        """Which rows of inputs do, but for this share of its terms. All may meet one on targets."""
        used = self.inputs != 0
        excess, slack = (
            x[:, used] @ self.inputs[used] - self.total,
            rounding * np.abs(x[:, used]) @ np.abs(self.inputs[used]),
        )
        met = excess < -slack if self.strict else (np.abs(excess) if self.equality else excess) <= slack
        return np.asarray(met | self.targets.any())


def relations(found: Sequence[Sequence[float]], columns: Columns) -> list[Constraint]:
    """Those of a `RunPattern`."""
    constraints = []
    for *coefficients, total in found:
        terms = (
            f"{'+' if c > 0 else '-'} {f'{abs(c):.6g}*' * (abs(c) != 1)}{listing([name])}"
            for c, name in zip(coefficients, columns.inputs, strict=True)
            if c
        )
        text = f"{' '.join(terms).removeprefix('+ ')} = {total + 0:.6g}"
        constraints.append(
            Constraint(text, np.array(coefficients), np.zeros(len(columns.targets)), total, True)
        )
    return constraints


def parse_constraints(given: str | Sequence[str] | None, columns: Columns) -> list[Constraint]:
    """Such as "a + 2*b <= 1; 0 <= stress <= 4". A list's entries count as if joined by semicolons."""
    texts = [given] if isinstance(given, str) else given or []
    if not isinstance(texts, Sequence) or not all(isinstance(text, str) for text in texts):
        raise ProSparError("constraints must be text, such as 'a + 2*b <= 1; stress <= 4'.")
    parts = (part.strip() for text in texts for part in text.split(";"))
    return [constraint for part in parts if part for constraint in _Reader(part, columns).constraints()]


class _Reader:
    """A linear expression is an array: a coefficient for each input and target, and then a constant."""

    def __init__(self, text: str, columns: Columns) -> None:
        self.text, self.columns, self.names = text, columns, [*columns.inputs, *columns.targets]

    def _refused(self, problem: str) -> ProSparError:
        return ProSparError(f"The constraint {self.text[:200]!r} {problem}.")

    def _not_linear(self) -> ProSparError:
        return self._refused(
            "is no linear comparison. Write it as 'a + 2*b <= 1', with semicolons between several"
        )

    def constraints(self) -> list[Constraint]:
        # A name may hold spaces, signs or brackets, so it is found by its spelling, and numbered.
        spellings = sorted(
            (name for name in self.names if not re.fullmatch(r"[\d.]*", name)), key=len, reverse=True
        )
        known = "|".join(map(re.escape, spellings)) or "(?!)"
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
        if not (found := matches(name, self.names)):
            close = difflib.get_close_matches(name, self.names, 1)
            hint = f"Did you mean {close[0]!r}? " if close else ""
            raise self._refused(
                f"names {name!r}, which is no input or target. {hint}They are: {listing(self.names)}"
            )
        if self.names[found[0]] in [*self.columns.levels, *self.columns.dates]:
            raise self._refused(f"names {name!r}, which is no number. Limit it with the bounds")
        return found[0]

    def _linear(self, node: ast.expr) -> np.ndarray:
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
            isinstance(operator, ast.Eq),
            isinstance(operator, ast.Lt | ast.Gt),
        )
