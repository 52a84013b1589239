"""Which columns are inputs, target and noise, and finding them again in another table."""

import difflib
import re
import unicodedata
from collections.abc import Sequence
from dataclasses import dataclass

from prospar_lightning.errors import ProSparError


@dataclass(frozen=True)
class Columns:
    """Blocks of rows hold the inputs, then the target, then the known noise if there is any.

    Training rows end with a key for their group, if columns other than inputs name it.
    """

    inputs: list[str]
    target: str
    noise_std: str | None = None
    log_target: bool = False
    # The training table's columns in order, to match tables that have no header.
    source: list[str] | None = None
    named: bool = True
    group: list[str] | None = None

    @property
    def keyed(self) -> bool:
        return not set(self.group or []) <= set(self.inputs)

    @property
    def training_width(self) -> int:
        return len(self.names) + self.keyed

    def group_positions(self) -> list[int]:
        """The columns of a training row that tell its group."""
        return [len(self.names)] if self.keyed else [self.inputs.index(name) for name in self.group or []]

    @property
    def names(self) -> list[str]:
        return [*self.inputs, self.target, *([self.noise_std] if self.noise_std else [])]

    def label(self, names: list[str], named: bool, where: str, need_target: bool) -> list[str]:
        """A table's names as this model knows them: its own or, lacking those, by position."""
        if named and (self.named or set(self.inputs) <= set(names)):
            return names
        layouts = [self.source or self.names, self.names] + ([] if need_target else [self.inputs])
        for layout in layouts:
            if len(layout) == len(names):
                return layout
        raise ProSparError(
            f"{where} has {len(names)} columns, to be matched by position, but the model needs "
            f"{len(layouts[-1])}: {listing(layouts[-1])}."
        )


def listing(names: Sequence[str], limit: int = 12) -> str:
    shown = ", ".join(name if name.isprintable() and name else repr(name) for name in names[:limit])
    return shown + (f" and {len(names) - limit} more" if len(names) > limit else "")


def _folded(name: str) -> str:
    return re.sub(r"[\s_\u200b]+", "", unicodedata.normalize("NFKC", name).casefold())


def matches(name: str, names: Sequence[str], rivals: Sequence[str] = ()) -> list[int]:
    """Exact matches or, failing those, ones that differ in case or spacing.

    A column that is exactly one of the `rivals` is spoken for: t never stands in for T.
    """
    exact = [i for i, other in enumerate(names) if other == name]
    return exact or [
        i for i, other in enumerate(names) if _folded(other) == _folded(name) and other not in rivals
    ]


def locate(wanted: Sequence[str], names: Sequence[str], where: str) -> list[int]:
    """The position of each wanted column among `names`."""
    positions: list[int] = []
    known = {name: i for i, name in enumerate(names)} if len(set(names)) == len(names) else {}
    for name in wanted:
        found = [known[name]] if name in known else matches(name, names, wanted)
        if len(found) > 1:
            raise ProSparError(
                f"{where} has {len(found)} columns called {name!r}. Rename or remove all but one."
            )
        if not found or found[0] in positions and wanted[positions.index(found[0])] != name:
            close = difflib.get_close_matches(name, [other for other in names if other not in wanted], 1)
            hint = f"Did you mean {close[0]!r}? " if close else ""
            raise ProSparError(f"{where} has no column {name!r}. {hint}Its columns are: {listing(names)}.")
        positions += found
    return positions


def split_names(names: str | Sequence[str] | None) -> list[str] | None:
    """Options take a list, or names separated by commas."""
    if isinstance(names, str):
        return [name.strip() for name in names.split(",")]
    return None if names is None else list(names)


def assign_roles(
    names: list[str],
    where: str,
    *,
    inputs: list[str] | None,
    target: str | None,
    noise_std: str | None,
    left_out: Sequence[int] = (),
) -> tuple[list[str], str, str | None]:
    """Inputs, target and noise. The target defaults to the last column and the inputs to the rest."""
    given = locate(inputs or [], names, where)
    noise = locate([noise_std] if noise_std else [], names, where)
    free = [i for i in range(len(names)) if i not in {*given, *noise, *left_out}]
    output = locate([target], names, where) if target is not None else free[-1:]
    chosen = given or [i for i in free if i not in output]
    if not chosen or not output:
        raise ProSparError(
            f"{where} needs at least one input and a target, all numbers. Its columns are: {listing(names)}. "
            "Check --data.inputs, --data.target and --data.delimiter."
        )
    used = [names[i] for i in chosen + output + noise]
    locate(used, names, where)
    if len(set(used)) < len(used):
        twice = next(name for name in used if used.count(name) > 1)
        raise ProSparError(
            f"Column {twice!r} is given twice. Check --data.inputs, --data.target and --data.noise_std."
        )
    return used[: len(chosen)], names[output[0]], names[noise[0]] if noise else None
