"""Choosing the role of each column of a table: input, category, date, target, or left out.

`data/opener.py`, `prospar shard` and `prospar inspect` call `choose_columns`. It combines what the user
named, in `Roles`, with what the file declares and what the first rows show.
"""

import logging
import re
from dataclasses import dataclass, replace
from typing import Any

from prospar_lightning.errors import ProSparError
from prospar_lightning.io.columns import (
    Columns,
    assign_roles,
    expand_names,
    listing,
    locate,
    matches,
    rejoined,
    split_names,
)
from prospar_lightning.io.crs import map_inputs, parsed
from prospar_lightning.io.meanings import calendar_inputs, with_meanings
from prospar_lightning.io.tables.base import Table
from prospar_lightning.io.tables.labels import MAX_CATEGORIES, checked_categories, labels, lookalikes_note
from prospar_lightning.io.tables.opening import reading
from prospar_lightning.io.tables.reader import names_for_model
from prospar_lightning.io.tables.unsuitable import (
    DATES,
    EMPTY,
    LISTS,
    NOT_PLAIN,
    TEXT,
    example,
    first_values,
    rises_by_one,
    unsuitable,
)

log = logging.getLogger(__name__)

# The reason for leaving the column of --data.weight out of the inputs.
WEIGHT = "the weight"
# A column that numbers the rows is sought among this many of the first inputs.
COUNTERS_SOUGHT = 3
# The number at the end of a name such as out_2.
_NUMBERING = re.compile(r"[_ ]?\d+$")
# The default names of the outputs in a table that Dakota wrote.
_DAKOTA_RESPONSE = re.compile(r"(response_fn|obj_fn|least_sq_term|nln_(in)?eq_con)(_\d+)?")


@dataclass(frozen=True, kw_only=True)
class Roles:
    """What the user said the columns are for: inputs, targets, categories, dates, weights and so on.

    Each field holds the --data option of the same name.
    """

    inputs: list[str] | None = None
    target: str | list[str] | None = None
    noise_std: str | list[str] | None = None
    log_target: bool = False
    group: list[str] | None = None
    categorical: list[str] | None = None
    dates: list[str] | None = None
    weight: str | None = None
    keep_missing: bool = False
    target_range: Any = None
    periodic: Any = None
    sphere: Any = None

    @classmethod
    def from_options(cls, **options: Any) -> "Roles":
        """Build a `Roles` from the --data options that name columns, splitting text such as "a,b" into lists.

        The targets are split only later, when the table's names are known, because a name may contain a
        comma. An input to which --data.periodic gives a day, a week or a year is added to the dates.
        """
        lists: dict[str, Any] = {
            name: split_names(options[name]) for name in ("inputs", "group", "categorical", "dates")
        }
        dates = list(dict.fromkeys([*(lists["dates"] or []), *calendar_inputs(options["periodic"])]))
        lists["dates"] = dates or None
        return cls(**options | lists)

    def among(self, names: list[str]) -> "Roles":
        """Return a copy in which column names that contain a comma are whole again.

        Options such as --data.inputs are split at commas before the table is open. Neighbouring parts are
        joined here if together they match one of the table's `names`.
        """
        lists = {role: getattr(self, role) for role in ("inputs", "group", "categorical", "dates")}
        whole: dict[str, Any] = {role: given and rejoined(given, names) for role, given in lists.items()}
        return replace(self, **whole)

    def meant(self, columns: Columns, where: str) -> Columns:
        """Return `columns` with the user's --data.target_range, --data.periodic and --data.sphere applied.

        `where` names the table in messages.
        """
        return with_meanings(columns, where, self.target_range, self.periodic, self.sphere)

    def check_against(self, columns: Columns) -> None:
        """Raise an error if the user's options for columns contradict the `columns` of a trained model."""
        try:
            targets = expand_names(self.target, columns.targets, "")
            noises = expand_names(self.noise_std, columns.noises, "")
        except ProSparError:
            # A pattern matched nothing. The empty name is no target either, so it is refused below.
            targets = [""]
            noises = []
        roles = self.among(columns.source or columns.names)
        asked = [
            (roles.inputs, columns.names),
            (targets, columns.targets),
            (noises, columns.noises),
            (roles.group, columns.group or []),
            (roles.categorical, list(columns.levels)),
            (roles.dates, columns.dates),
            ([self.weight] if self.weight else [], [columns.weight or ""]),
        ]
        unknown = any(not matches(name, known) for names, known in asked for name in names or [])
        switched = self.log_target > columns.log_target or self.keep_missing > columns.keep_missing
        if unknown or switched or self.meant(columns, "the model") != columns:
            raise ProSparError(
                f"The model predicts {columns.quoted_targets()} from {listing(columns.inputs)}. Leave out "
                "--data.target, --data.inputs and the other options that name columns, and "
                "--data.log_target: a trained model's columns cannot change."
            )


def reasons_to_leave_out(tables: list[Table], roles: Roles) -> dict[int, str]:
    """Return the columns that a fit does not use by default, each with a reason such as "text".

    The keys are positions in the first table. A column that the user's options, `roles`, name as a category
    or a date is never among them.
    """
    first = tables[0]
    roles = roles.among(first.names)
    reasons = unsuitable(first)
    names = first.names
    for name in first.folder_values:
        if len({value for table in tables for value in table.folder_values.get(name, ())}) == 1:
            reasons[names.index(name)] = "the same in every file"
    for i in (i for name in roles.group or [] for i in matches(name, names)):
        if i not in reasons and not (first_values(first, i) % 1).any():
            reasons[i] = "a group label"
    reasons |= dict.fromkeys(locate([roles.weight] if roles.weight else [], names, first.path), WEIGHT)
    if roles.target is None:
        # Whether a run converged is often noted after its result, and is not what is to be predicted.
        for i in reversed(range(len(names))):
            if i not in reasons and i not in first.flag_columns:
                break
            reasons.setdefault(i, "true or false, after the target")
    claimed = {i for name in [*(roles.categorical or []), *(roles.dates or [])] for i in matches(name, names)}
    return {i: why for i, why in reasons.items() if i not in claimed}


def _refuse_guesses(table: Table, roles: Roles, reasons: dict[int, str]) -> None:
    """Raise an error if choosing the columns by default could take the wrong target, or lose inputs.

    For example, the last column may be the target but hold text such as "5.7 kg". `roles` holds the user's
    options for columns, and `reasons` says why each unsuitable column would be left out, by position.
    """
    last_usable = max((i for i in range(len(table.names)) if i not in reasons), default=-1)
    for i, why in reasons.items():
        place = f"{table.path}, column {table.names[i]!r},"
        if why == LISTS and not roles.inputs:
            raise ProSparError(
                f"{place} holds lists. Give each number a column, or name the others with --data.inputs."
            )
        # In "5.7 ± 0.05" split at white space, the last column is the uncertainty and not the target.
        only_plus_minus = set(table.samples.get(i, "x")) <= {"±", "+-", "+/-"}
        may_be_target = i > last_usable or only_plus_minus
        if roles.target is None and may_be_target and (why == NOT_PLAIN or i < last_usable):
            sample = example(table, i)
            is_complex = re.fullmatch(r".*\d[-+].*\d[ij]\)?", sample)
            held = "complex numbers" if is_complex else "values that are not plain numbers"
            raise ProSparError(
                f"{place} may be the target, but holds {held}, such as {sample!r}. Make them plain, or name "
                "the target with --data.target."
            )
    if roles.target is None and table.target_unclear:
        raise ProSparError(
            f"{table.path} has {listing(table.names)}, and does not show which is the target. Name the "
            "target with --data.target."
        )


def choose_columns(tables: list[Table], roles: Roles, find: bool = True) -> Columns:
    """Choose the inputs, the targets and the other roles of the columns of some tables.

    The first table decides the roles. Columns that are left out, or look suspicious, are reported in the log.
    With `find`, all rows are read to find the categories of each categorical input. Without it, only the
    first block of each table is.
    """
    with reading(tables[0].path):
        return _choose_columns(tables, roles, find)


def _choose_columns(tables: list[Table], roles: Roles, find: bool) -> Columns:
    """Decide which columns of the tables are inputs, targets, categories, dates and so on.

    `roles` holds what the user named, and the first table decides the rest. With `find`, all rows are read to
    find the categories, and otherwise only each table's first block. The public `choose_columns` wraps this
    function to add the file's name to any error.
    """
    first = tables[0]
    where = first.path
    roles = _with_declared(tables, roles.among(first.names))
    grouping, categorical, dates = (
        locate(names or [], first.names, where) for names in (roles.group, roles.categorical, roles.dates)
    )
    reasons = reasons_to_leave_out(tables, roles)
    target = roles.target
    _refuse_guesses(first, roles, {i: why for i, why in reasons.items() if i not in grouping})
    if target is None and categorical + dates:
        target = _default_target(first, roles, [*reasons, *categorical, *dates])
    columns = assign_roles(
        first.names,
        where,
        inputs=roles.inputs,
        target=target,
        noise_std=roles.noise_std,
        left_out=list(reasons),
    )
    for option, named in {"group": grouping, "categorical": categorical, "dates": dates}.items():
        _check_role(option, [first.names[i] for i in named], columns)
    columns = replace(
        columns,
        log_target=roles.log_target,
        source=first.names,
        named=first.named,
        group=[first.names[i] for i in grouping] or None,
        dates=[first.names[i] for i in dates],
        weight=next((first.names[i] for i, why in reasons.items() if why == WEIGHT), None),
        keep_missing=roles.keep_missing,
        sphere=first.globe if set(first.globe) <= set(columns.inputs) else [],
    )
    columns = _with_reference_system(first, columns)
    if columns.weight in columns.names:
        raise ProSparError(
            f"--data.weight names {columns.weight!r}, which has another role. Name another column."
        )
    if not roles.inputs:
        _say_what_is_left_out(first, reasons, columns)
        _warn_of_counters(first, columns)
        _warn_of_further_outputs(columns, roles.target is not None)
        for table in tables[1:]:
            _check_same_columns(table, first, columns)
    columns = replace(
        columns, levels=find_categories(tables, columns, [first.names[i] for i in categorical], find)
    )
    if columns.sphere and roles.sphere is None and not roles.periodic:
        first.say(
            f"{' and '.join(columns.sphere)} span the globe, and are taken on a sphere "
            "(--data.sphere none turns that off)"
        )
    return roles.meant(columns, where)


def _with_reference_system(table: Table, columns: Columns) -> Columns:
    """Return the columns with the coordinate reference system that the file or --data.crs names.

    They are unchanged if none is named, or if the map's x and y are not both inputs.
    """
    given = table.options.crs
    place = table.place or map_inputs(columns.inputs)
    has_place = bool(place) and set(place) <= set(columns.inputs)
    if given:
        parsed(given, "--data.crs")
        if not has_place:
            raise ProSparError(
                f"--data.crs needs inputs named x and y, easting and northing, or lon and lat, but "
                f"{table.path} has {listing(columns.inputs)}. Rename the two coordinates."
            )
    crs = given or table.crs
    return replace(columns, crs=crs, place=place) if has_place and crs else columns


def _with_declared(tables: list[Table], roles: Roles) -> Roles:
    """Add the targets, dates and categories that the file itself declares to those the user named, `roles`.

    If the table has only one usable column, its first column of dates becomes an input too.
    """
    if roles.target is None and tables[0].given_targets:
        roles = replace(roles, target=tables[0].given_targets)
    first = tables[0]
    reasons = reasons_to_leave_out(tables, roles)
    dated = [name for name in first.dated if first.names.index(name) not in reasons or roles.inputs]
    if len(first.names) - len(reasons) == 1:
        dated += [first.names[i] for i, why in reasons.items() if why == DATES][:1]
    labelled = [name for name in first.labelled if reasons.get(first.names.index(name)) == TEXT]
    taken = [
        *expand_names(roles.target, first.names, first.path),
        *(roles.categorical or []),
        *(roles.dates or []),
    ]

    def extended(given: list[str] | None, found: list[str]) -> list[str]:
        """Return the column names that the user has `given` for a role, and those `found` for it in the file.

        A found column is added only if --data.inputs allows it, and it is not yet a target, a category or a
        date.
        """
        return [
            *(given or []),
            *(n for n in found if matches(n, roles.inputs or [n]) and not matches(n, taken)),
        ]

    return replace(
        roles, dates=extended(roles.dates, dated), categorical=extended(roles.categorical, labelled)
    )


def _default_target(table: Table, roles: Roles, left_out: list[int]) -> list[str]:
    """Choose the target when the user names none: the last column that is not otherwise used or left out.

    Returns its name in a list, which is empty if no column remains. `left_out` holds positions of columns.
    """
    noise = expand_names(roles.noise_std, table.names, table.path)
    taken = {*locate([*(roles.inputs or []), *noise], table.names, table.path), *left_out}
    return [name for i, name in enumerate(table.names) if i not in taken][-1:]


def _check_role(option: str, named: list[str], columns: Columns) -> None:
    """Raise an error if --data.group, --data.categorical or --data.dates names an unsuitable column.

    `option` is the last word of the option, and `named` holds its columns. None may be a target, and
    categories and dates must be inputs.
    """
    for name in named:
        if name in columns.targets:
            raise ProSparError(f"--data.{option} names the target, {name!r}. Name another column.")
        if option != "group" and name not in columns.inputs:
            raise ProSparError(f"--data.{option} names {name!r}, which is no input. Add it to --data.inputs.")


def _say_what_is_left_out(table: Table, reasons: dict[int, str], columns: Columns) -> None:
    """Log the columns that are not used and why, with the options that would make them inputs."""
    skipped = {
        i: why
        for i, why in sorted(reasons.items())
        if (why != EMPTY or table.named and table.names[i])
        and table.names[i] not in [*columns.names, columns.weight]
    }
    option_by_reason = {
        TEXT: "--data.categorical takes categories",
        DATES: "--data.dates takes dates and times",
    }
    options = {
        "--data.inputs chooses others",
        *(option_by_reason[why] for why in skipped.values() if why in option_by_reason),
    }
    if skipped.get(0) == DATES and not table.names[0]:
        options.add("--data.dates '' takes the first column")
    if not table.named and table.header_line is None and table.unit == "line":
        table.say(
            "no line names the columns, so they are column1, column2 and so on (--data.header_row names one)"
        )
    if skipped:
        named = listing([f"{table.names[i]!r} ({why})" for i, why in skipped.items()])
        log.info(f"Not used as inputs: {named}. {'; '.join(sorted(options, reverse=True))}.")


def _warn_of_counters(table: Table, columns: Columns) -> None:
    """Tell the user of inputs that are only row numbers, or only indices along an axis of a grid."""
    indices = [name for name in columns.inputs if name in table.counted]
    if indices:
        table.say(
            f"no variable says where the cells lie along {listing(indices)}, so their bare indices are the "
            f"inputs. If some variables do, name those with --data.inputs",
            logging.WARNING,
        )
    if not table.named or len(columns.inputs) == 1 or len(table.axes) > 1:
        return
    plain = [name for name in columns.inputs[:COUNTERS_SOUGHT] if name not in columns.dates]
    for name in plain:
        if rises_by_one(first_values(table, table.names.index(name))):
            table.say(f"{name!r} counts the rows. If it is only a label, leave it out with --data.inputs")


def _warn_of_further_outputs(columns: Columns, target_named: bool) -> None:
    """Warn of inputs that look like outputs, from their place in the table or from their names.

    Simulators write their outputs after the inputs, and often number them. `target_named` says whether the
    user chose the target.
    """
    source = columns.source or []
    stem = _NUMBERING.sub("", columns.target)
    first_target = min(map(source.index, columns.targets))
    after_target: set[str] = set()
    if target_named and set(source[:first_target]) & set(columns.inputs):
        after_target = set(source[first_target:])
    # If the target is out_3, then out_1 is suspect, unless all inputs are numbered in that way.
    alike = {
        name for name in columns.inputs if name != stem == _NUMBERING.sub("", name) and stem != columns.target
    }
    if len(alike) >= len(columns.inputs):
        alike = set()
    suspects = [
        name for name in columns.inputs if name in after_target | alike or _DAKOTA_RESPONSE.fullmatch(name)
    ]
    if suspects:
        log.warning(
            f"These inputs look like further outputs: {listing(suspects)}. If they are, name all outputs "
            "with --data.target a,b,c, or the real inputs with --data.inputs."
        )


def _check_same_columns(table: Table, first: Table, columns: Columns) -> None:
    """Raise an error if a further training `table` does not have the same columns as the `first` one.

    It must have the inputs, targets and known noise in `columns`, and no usable column that `first` lacks.
    """
    names = names_for_model(table, columns, with_target=True)
    used = {*locate(columns.names, names, table.path), *unsuitable(table)}
    extra = [name for i, name in enumerate(names) if i not in used and not matches(name, first.names)]
    if extra:
        raise ProSparError(
            f"{table.path} has columns that {first.path} lacks: {listing(extra)}. "
            "Name the inputs with --data.inputs."
        )


def find_categories(
    tables: list[Table], columns: Columns, categorical: list[str], whole: bool = True
) -> dict[str, list[str]]:
    """Return the sorted categories of each of the `categorical` columns.

    With `whole`, all rows of the tables are read, and otherwise only the first block of each.
    """
    if not categorical:
        return {}
    found: dict[str, set[str]] = {name: set() for name in categorical}
    rows = 0
    for table in tables:
        names = columns.label(table.names, table.named, table.path, need_target=True)
        with reading(table.path):
            for cells in table.cells(locate(categorical, names, table.path)):
                rows += len(cells.positions)
                for name, column in zip(categorical, cells.columns, strict=True):
                    found[name].update(labels(column)[0])
                if not whole or max(map(len, found.values())) > MAX_CATEGORIES:
                    break
    places = {name: f"{tables[0].path}, column {name!r}," for name in categorical}
    levels = {name: checked_categories(found[name], rows, places[name]) for name in categorical}
    for name in categorical:
        note = lookalikes_note(places[name].rstrip(","), levels[name])
        if note:
            log.warning(note)
    return levels
