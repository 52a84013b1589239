"""The roles of a table's columns, and the matching of column names between tables.

`tables/roles.py` builds a `Columns` from the training table and the options, and the model stores it. Code
that later reads another table, or an option that names columns, finds them with `locate` and `matches`.
"""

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
    """The names and meanings of the columns that a model was trained on.

    A block of rows is an array that holds the inputs, then the targets, then their known noise if there is
    any. Training rows have up to two more columns: a key for the row's group, if columns other than inputs
    name the group, and then the row's weight.

    A categorical input is stored as the position of its category in `levels`, and a date as seconds. NaN
    marks a missing target, if there are several targets, and a missing input under `keep_missing`.
    """

    inputs: list[str]
    target: str  # the first target
    noise_std: str | None = None  # the column of the first target's known noise
    log_target: bool = False
    # The training table's columns in order, to match tables that have no header.
    source: list[str] | None = None
    named: bool = True  # False if the names were made up, because the training table had none
    group: list[str] | None = None  # the columns that together identify a row's group
    more_targets: list[str] = field(default_factory=list)  # the targets after the first
    more_noise: list[str] = field(default_factory=list)  # the columns of their known noise
    levels: dict[str, list[str]] = field(default_factory=dict)  # the categories of each categorical input
    dates: list[str] = field(default_factory=list)  # the inputs that are dates
    weight: str | None = None
    # The lower and upper bound of each bounded target. None is an open end.
    ranges: dict[str, list[float | None]] = field(default_factory=dict)
    periods: dict[str, list[float]] = field(default_factory=dict)  # the periods of each periodic column
    sphere: list[str] = field(default_factory=list)  # the longitude and the latitude
    keep_missing: bool = False  # whether rows with a missing input are kept
    crs: str | None = None  # the coordinate reference system of a map. See `crs.py`
    place: list[str] = field(default_factory=list)  # the inputs that are its x and y

    @classmethod
    def by_position(cls, num_inputs: int) -> "Columns":
        """Return the columns of a model that was trained on arrays, and so knows no names."""
        return cls([f"column{i + 1}" for i in range(num_inputs)], "y", named=False)

    def spelling(self, cell: str) -> str:
        """Return the standard spelling of a cell that names a category or a group, such as "2" for "2.0"."""
        return label_of(cell)

    @property
    def targets(self) -> list[str]:
        return [self.target, *self.more_targets]

    @property
    def noises(self) -> list[str]:
        """The names of the columns of known noise: one for each target, or none."""
        return [self.noise_std, *self.more_noise] if self.noise_std else []

    @property
    def names(self) -> list[str]:
        """The names of the columns of a block of rows: the inputs, the targets and any known noise."""
        return [*self.inputs, *self.targets, *self.noises]

    @property
    def categories(self) -> list[int]:
        """For each input, its number of categories, or 0 if it is numeric."""
        return [len(self.levels.get(name, [])) for name in self.inputs]

    @property
    def keyed(self) -> bool:
        """Whether each training row needs an extra column, with a hash that identifies the row's group.

        A group is a set of related rows, such as one run of a simulator. No extra column is needed if there
        are no groups, or if the columns that name them are all inputs.
        """
        return not set(self.group or []) <= set(self.inputs)

    @property
    def training_width(self) -> int:
        """The number of columns in a training row: inputs, targets, and any known noise, group and weight."""
        return len(self.names) + self.keyed + bool(self.weight)

    def row_hashes(self, rows: np.ndarray) -> np.ndarray:
        """Return a hash (n,) of each row's inputs and targets. Every missing value is hashed as zero."""
        return row_hashes(np.nan_to_num(rows[:, : len(self.inputs) + len(self.targets)]), 0)

    def group_positions(self) -> list[int]:
        """Return the positions of the columns of a training row that say which group it is in.

        A group is a set of related rows, which --data.group defines. The list is empty if there are no
        groups.
        """
        return [len(self.names)] if self.keyed else [self.inputs.index(name) for name in self.group or []]

    def with_outputs(self, targets: list[str], noises: list[str]) -> "Columns":
        """Return a copy with these targets, and these columns for their known noise."""
        noise_std = noises[0] if noises else None
        return replace(
            self, target=targets[0], more_targets=targets[1:], noise_std=noise_std, more_noise=noises[1:]
        )

    def of_inputs(self, inputs: list[str]) -> "Columns":
        """Return a copy with only these `inputs` and no known noise, for reading a table of just those."""
        return replace(
            self.with_outputs(self.targets, []).with_place_among(inputs),
            inputs=inputs,
            levels={name: levels for name, levels in self.levels.items() if name in inputs},
            dates=[name for name in self.dates if name in inputs],
            sphere=self.sphere if set(self.sphere) <= set(inputs) else [],
        )

    def with_place_among(self, inputs: list[str]) -> "Columns":
        """Drop the map's coordinate reference system, unless its x and y are both among `inputs`.

        Returns a copy without the system and the names of x and y, or else `self`.
        """
        return self if set(self.place) <= set(inputs) else replace(self, crs=None, place=[])

    def for_validation(self) -> "Columns":
        """Return a copy without the group and weight columns, which a validation table need not have."""
        return replace(self, group=None, weight=None)

    def quoted_targets(self) -> str:
        """Return the quoted names of the first few targets, for a message."""
        return listing([repr(name) for name in self.targets], 6)

    def label(self, names: list[str], named: bool, where: str, need_target: bool) -> list[str]:
        """Return the names under which the model knows the columns of another table.

        These are the table's own `names`, unless the table or the model has no real names. The columns are
        then matched by position, and get the model's names.

        Args:
            names: The table's column names.
            named: Whether those names come from the file, and were not made up.
            where: The table's name, for messages.
            need_target: Whether the table must hold the targets as well as the inputs.
        """
        if named and (self.named or set(self.inputs) <= set(names)):
            return names
        layouts = [self.source or self.names, self.names]
        if not need_target:
            layouts.append(self.inputs)
        for layout in layouts:
            if len(layout) == len(names):
                return layout
        raise ProSparError(
            f"{where} has {len(names)} columns, to be matched by position, but the model needs "
            f"{len(layouts[-1])}: {listing(layouts[-1])}."
        )


def listing(names: Sequence[str], limit: int = 12) -> str:
    """Join names with commas for a message. Any beyond the first `limit` are only counted."""
    shown = ", ".join(name if name.isprintable() and name else repr(name) for name in names[:limit])
    return shown + (f" and {len(names) - limit} more" if len(names) > limit else "")


def folded(name: str) -> str:
    """Return a name in lower case and without spaces or underscores, for loose comparison."""
    return re.sub(r"[\s_\u200b]+", "", unicodedata.normalize("NFKC", name).casefold())


def _stem(name: str) -> str:
    """Reduce a column's name to a form for loose comparison.

    Case, spaces and underscores are ignored. So are a leading comment mark or apostrophe and a trailing
    comma.

    Such marks may cling to a name in one file and not in another.
    """
    return folded(name).lstrip("#%'").rstrip(",") or folded(name)


def matches(name: str, names: Sequence[str], rivals: Sequence[str] = ()) -> list[int]:
    """Return the positions in `names` that equal `name` or, if none does, differ only in case or spacing.

    `rivals` are the other names being sought. A column that is exactly one of them is never a loose match, so
    that t does not stand in for T when both are wanted.
    """
    exact = [i for i, other in enumerate(names) if other == name]
    if exact:
        return exact
    return [i for i, other in enumerate(names) if _stem(other) == _stem(name) and other not in rivals]


def locate(wanted: Sequence[str], names: Sequence[str], where: str) -> list[int]:
    """Return the position of each wanted column among `names`, the columns of the table called `where`.

    Raises:
        ProSparError: If a wanted column is absent, or matches several columns.
    """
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
    """Return an option's value as a list of names. It may be a list already, or text with commas between."""
    if isinstance(names, str):
        return [name.strip() for name in names.split(",")]
    return None if names is None else list(names)


def rejoined(parts: Sequence[str], names: Sequence[str]) -> list[str]:
    """Repair a list of column names that was split at commas, where a name itself contains a comma.

    Neighbouring `parts` are joined again if together they match one of the table's `names`. For example,
    ["size (m", "max)", "t"] becomes ["size (m, max)", "t"] if the table has a column "size (m, max)".
    """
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
    """Return the column names that an option asks for, with wildcards expanded against `names`.

    `asked` is one name, a list, or names with commas between. * stands for any text, and ? for any character.
    A name without a * that matches nothing is returned as it is, for `locate` to report.
    """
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
    """Decide which of a table's columns are the inputs, the targets and the known noise.

    The target defaults to the last column that has no other role, and the inputs to the rest. The columns at
    the positions `left_out` are used only if an option names them. `where` names the table in messages.
    """
    given = locate(inputs or [], names, where)
    noise = locate(expand_names(noise_std, names, where), names, where)
    free = [i for i in range(len(names)) if i not in {*given, *noise, *left_out}]
    outputs = free[-1:] if target is None else locate(expand_names(target, names, where), names, where)
    if isinstance(target, str) and "*" in target:
        outputs = [i for i in outputs if i not in noise]
    chosen = given or sorted(set(free) - set(outputs))
    if not chosen or not outputs:
        to_check = "--data.delimiter" if len(names) == 1 else "--data.inputs and --data.target"
        raise ProSparError(
            f"{where} needs at least one input and a target, all numbers. Its columns are: {listing(names)}. "
            f"Check {to_check}."
        )
    used = [names[i] for i in chosen + outputs + noise]
    locate(used, names, where)  # This raises an error if the table has two columns of a name that is used.
    twice = [name for name, count in Counter(used).items() if count > 1]
    if twice:
        raise ProSparError(
            f"Column {twice[0]!r} is given twice. Check --data.inputs, --data.target and --data.noise_std."
        )
    if noise and len(noise) != len(outputs):
        raise ProSparError(
            f"--data.noise_std names {len(noise)} column(s) for {len(outputs)} target(s). Give one "
            "for each, in order."
        )
    only_inputs = Columns(used[: len(chosen)], "")
    return only_inputs.with_outputs([names[i] for i in outputs], [names[i] for i in noise])
