"""Working out the order of day, month and year in dates such as 01/02/2024.

One such date is often ambiguous, but its whole column may not be. `dates.py` and `Table.date_orders` call
these functions.
"""

import re
from collections.abc import Iterable
from datetime import date
from typing import NamedTuple

# Three numbers of which the first has at most two digits, and any time after them. The groups are the first
# number, the separator, the second and third numbers, and the time.
NUMERIC_DATE = re.compile(r"(\d\d?)([-/.])(\d\d?)\2(\d{4}|\d\d)(?:[T ,]+(\d.*))?")
# A year of two digits is in the 1900s if it is at least this, and otherwise in the 2000s, as in POSIX.
FIRST_YEAR_OF_LAST_CENTURY = 69


class Order(NamedTuple):
    """The positions of the year, the month and the day among a date's three numbers."""

    year: int
    month: int
    day: int


DAY_FIRST = Order(2, 1, 0)  # as in 31/12/24
MONTH_FIRST = Order(2, 0, 1)  # as in 12/31/24
YEAR_FIRST = Order(0, 1, 2)  # as in 24/12/31
# All orders that are tried.
ORDERS = (DAY_FIRST, MONTH_FIRST, YEAR_FIRST)


def readings(cell: str) -> dict[Order, date]:
    """Return each date that text such as 01/02/24 could mean, by its order of day, month and year.

    Orders that give no valid date are left out, so the result is empty if the text is not such a date.
    """
    parts = NUMERIC_DATE.fullmatch(cell)
    if parts is None:
        return {}
    found = {}
    for order in ORDERS:
        year, month, day = (parts.group(1, 3, 4)[position] for position in order)
        if len(year) == 1 or len(day) > 2:
            continue
        if len(year) == 4:
            century = 0
        elif int(year) < FIRST_YEAR_OF_LAST_CENTURY:
            century = 2000
        else:
            century = 1900
        try:
            found[order] = date(century + int(year), int(month), int(day))
        except ValueError:
            continue
    return found


def possible_orders(cells: Iterable[str]) -> tuple[Order, ...]:
    """Return the orders of day, month and year under which all dates in a column's `cells` are valid.

    If no order suits them all, every order is returned. A date such as 13/02/24 may have the day or the year
    first. Of the two, the order whose years vary less is taken.
    """
    years: dict[Order, set[int]] = {order: set() for order in ORDERS}
    for found in filter(None, map(readings, cells)):
        years = {order: seen | {found[order].year} for order, seen in years.items() if order in found}
        if not years:
            return ORDERS
    if YEAR_FIRST in years and len(years) > 1:
        fewest = min(map(len, years.values()))
        years = {order: seen for order, seen in years.items() if len(seen) == fewest}
    return tuple(years)
