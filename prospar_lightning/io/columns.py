"""Which columns are inputs, target and noise, and finding them again in another table."""

import difflib
import re
import unicodedata
from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass, field, replace

import numpy as np

from prospar_lightning.errors import ProSparError
from prospar_lightning.hashing import row_hashes
from prospar_lightning.io.spelling import label_of


@dataclass(frozen=True)
class Columns:
    """Blocks of rows hold the inputs, then the targets, then their known noise if there is any.

    Training rows end with a key for their group, if columns other than inputs name it, and then any weight. A
    categorical input holds its level's position, and a date seconds. With several targets, a missing one is
    NaN, as is an input that is kept missing.
    """

    inputs: list[str]
    target: str
    noise_std: str | None = None
    log_target: bool = False
    # The training table's columns in order, to match tables that have no header.
    source: list[str] | None = None
    named: bool = True
    group: list[str] | None = None
    more_targets: list[str] = field(default_factory=list)
    more_noise: list[str] = field(default_factory=list)
    levels: dict[str, list[str]] = field(default_factory=dict)  # of each categorical input
    dates: list[str] = field(default_factory=list)
    weight: str | None = None
    ranges: dict[str, list[float | None]] = field(default_factory=dict)  # of targets; None is an open end
    periods: dict[str, list[float]] = field(default_factory=dict)
    sphere: list[str] = field(default_factory=list)  # the longitude and the latitude
    keep_missing: bool = False
    crs: str | None = None  # the coordinate reference system of a map. See `crs.py`
    place: list[str] = field(default_factory=list)  # the inputs that are its x and y

    @classmethod
    def by_position(cls, num_inputs: int) -> "Columns":
        """Return the columns of a model that was trained on arrays, and so knows no names."""
        return cls([f"column{i + 1}" for i in range(num_inputs)], "y", named=False)

    def spelling(self, cell: str) -> str:
        """Return the label under which this model knows a cell of a category or of a group."""
        return label_of(cell)

    @property
    def targets(self) -> list[str]:
        return [self.target, *self.more_targets]

    @property
    def noises(self) -> list[str]:
        return [self.noise_std, *self.more_noise] if self.noise_std else []

    @property
    def names(self) -> list[str]:
        return [*self.inputs, *self.targets, *self.noises]

    @property
    def categories(self) -> list[int]:
        """Each input's number of levels, or 0 if it is a number."""
        return [len(self.levels.get(name, [])) for name in self.inputs]

    @property
    def keyed(self) -> bool:
        return not set(self.group or []) <= set(self.inputs)

    @property
    def training_width(self) -> int:
        return len(self.names) + self.keyed + bool(self.weight)

    def row_hashes(self, rows: np.ndarray) -> np.ndarray:
        """Of their inputs and targets. Gaps all count alike."""
        return row_hashes(np.nan_to_num(rows[:, : len(self.inputs) + len(self.targets)]), 0)

    def group_positions(self) -> list[int]:
        """The columns of a training row that tell its group."""
        return [len(self.names)] if self.keyed else [self.inputs.index(name) for name in self.group or []]

    def with_outputs(self, targets: list[str], noises: list[str]) -> "Columns":
        noise_std = noises[0] if noises else None
        return replace(
            self, target=targets[0], more_targets=targets[1:], noise_std=noise_std, more_noise=noises[1:]
        )

    def of_inputs(self, inputs: list[str]) -> "Columns":
        """Return the columns of a table that need hold only some of the inputs, and no known noise."""
        return replace(
            self.with_outputs(self.targets, []).with_place_among(inputs),
            inputs=inputs,
            levels={name: levels for name, levels in self.levels.items() if name in inputs},
            dates=[name for name in self.dates if name in inputs],
            sphere=self.sphere if set(self.sphere) <= set(inputs) else [],
        )

    def with_place_among(self, inputs: list[str]) -> "Columns":
        """Return these columns without their reference system, unless both coordinates are among `inputs`."""
        return self if set(self.place) <= set(inputs) else replace(self, crs=None, place=[])

    def for_validation(self) -> "Columns":
        """The user's own validation rows need name no group, and have no weight."""
        return replace(self, group=None, weight=None)

    def about_targets(self) -> str:
        return listing([repr(name) for name in self.targets], 6)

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


def folded(name: str) -> str:
    return re.sub(r"[\s_\u200b]+", "", unicodedata.normalize("NFKC", name).casefold())


def _stem(name: str) -> str:
    """A comment's mark, an apostrophe or a comma may cling to a name in one file and not in another."""
    return folded(name).lstrip("#%'").rstrip(",") or folded(name)


def matches(name: str, names: Sequence[str], rivals: Sequence[str] = ()) -> list[int]:
    """Exact matches or, failing those, ones that differ in case or spacing.

    A column that is exactly one of the `rivals` is spoken for: t never stands in for T.
    """
    exact = [i for i, other in enumerate(names) if other == name]
    return exact or [
        i for i, other in enumerate(names) if _stem(other) == _stem(name) and other not in rivals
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


def rejoined(parts: Sequence[str], names: Sequence[str]) -> list[str]:
    """Undo `split_names` where it has cut one of these `names` at a comma of its own."""
    with_commas = [name for name in names if "," in name]
    whole = []
    start = 0
    while start < len(parts):
        longest = min(len(parts), start + 1 + max((name.count(",") for name in with_commas), default=0))
        for stop in range(longest, start, -1):
            found = matches(",".join(parts[start:stop]), with_commas) if stop > start + 1 else []
            if found:
                break
        whole.append(with_commas[found[0]] if found else parts[start])
        start = stop
    return whole


def expand_names(asked: str | Sequence[str] | None, names: Sequence[str], where: str) -> list[str]:
    """A column's name, or several with commas between, in which * and ? stand for any text and any letter."""
    if isinstance(asked, str) and matches(asked, names):
        return [asked]
    expanded = []
    for name in rejoined(split_names(asked) or [], names):
        pattern = re.escape(name).replace(r"\*", ".*").replace(r"\?", ".")
        found = [name] if matches(name, names) else [other for other in names if re.fullmatch(pattern, other)]
        if not found and "*" in name:
            raise ProSparError(f"{where} has no column like {name!r}. Its columns are: {listing(names)}.")
        expanded += found or [name]
    return expanded


def assign_roles(
    names: list[str],
    where: str,
    *,
    inputs: list[str] | None,
    target: str | Sequence[str] | None,
    noise_std: str | Sequence[str] | None,
    left_out: Sequence[int] = (),
) -> Columns:
    """Inputs, targets and noise. The target defaults to the last column and the inputs to the rest."""
    given = locate(inputs or [], names, where)
    noise = locate(expand_names(noise_std, names, where), names, where)
    free = [i for i in range(len(names)) if i not in {*given, *noise, *left_out}]
    outputs = free[-1:] if target is None else locate(expand_names(target, names, where), names, where)
    if isinstance(target, str) and "*" in target:
        outputs = [i for i in outputs if i not in noise]
    chosen = given or sorted(set(free) - set(outputs))
    if not chosen or not outputs:
        raise ProSparError(
            f"{where} needs at least one input and a target, all numbers. Its columns are: {listing(names)}. "
            f"Check {'--data.delimiter' if len(names) == 1 else '--data.inputs and --data.target'}."
        )
    used = [names[i] for i in chosen + outputs + noise]
    locate(used, names, where)
    if twice := [name for name, count in Counter(used).items() if count > 1]:
        raise ProSparError(
            f"Column {twice[0]!r} is given twice. Check --data.inputs, --data.target and --data.noise_std."
        )
    if noise and len(noise) != len(outputs):
        raise ProSparError(
            f"--data.noise_std names {len(noise)} column(s) for {len(outputs)} target(s). Give one "
            "for each, in order."
        )
    return Columns(used[: len(chosen)], "").with_outputs(
        [names[i] for i in outputs], [names[i] for i in noise]
    )
