"""A column of periods in the order of time, however it is written."""

import contextlib
import datetime
import re
from collections.abc import Iterator
from typing import Any

import numpy as np
import pandas as pd

from fastblp._errors import DataError, DataWarning, listing, warn
from fastblp._types import Floats, Integers
from fastblp.data import first_release
from fastblp.data.files.cells import read_date
from fastblp.data.tables import Table

_MONTHS = ("%b-%y", "%b-%Y", "%b %Y", "%B %Y", "%b %y", "%b%Y", "%b%y", "%Y-%b", "%Y %b", "%Y %B", "%Y%b", "%b", "%B")
_CURE = "Give the periods as dates, consecutive numbers or an ordered categorical."


def read_periods(table: Table, column: str) -> tuple[Integers, int]:
    """Each row's period, numbered from zero in the order of time, and how many there are."""
    table.ids(column)  # refuses missing periods
    values = table.data.series(column)
    try:
        codes, labels = pd.factorize(values, sort=True)
    except TypeError:
        raise DataError(f"The periods in column {column!r} cannot be put in order. {_CURE}") from None
    names = list(labels)
    if values.dtype == "category" and (values.cat.ordered or not values.cat.categories.is_monotonic_increasing):
        return codes, len(names)
    if all(isinstance(name, str) for name in names):
        readings = list(_readings(names))
        orders = {tuple(np.argsort(times, kind="stable").tolist()) for times in readings}
        if len(orders) != 1:
            why = "the day or the month may come first" if orders else "they are not dates"
            warn(f"The periods in {column!r} are taken as {listing(names)}, since {why}. {_CURE}", DataWarning)
            return codes, len(names)
        order = np.array(orders.pop())
        if (np.diff(order) < 0).any() and first_release.applies(
            f"the periods in {column!r} were in alphabetical order"
        ):
            return codes, len(names)
        codes, names, readings = np.argsort(order)[codes], [names[k] for k in order], [t[order] for t in readings]
    else:
        readings = list(_counts(names))
    gaps = min(map(_gaps, readings), key=len, default=())
    if len(gaps):
        warn(
            f"In {column!r}, periods seem to be missing after {listing(names[gap] for gap in gaps)}, and the next one "
            "present is taken to follow directly. If that is meant, number the periods consecutively. To break the "
            "lags there, give within= a column that tells the stretches apart.",
            DataWarning,
        )
    return codes, len(names)


def _gaps(times: Floats) -> Integers:
    steps = np.diff(times)
    return np.flatnonzero(steps > 1.75 * np.quantile(steps, 0.5, method="lower")) if len(steps) else np.zeros(0, int)


def _readings(texts: list[str]) -> Iterator[Floats]:
    """The periods on a scale of time, in each way in which they can all be read."""
    if all(len(text) == 1 and text.isalpha() for text in texts):
        yield np.arange(len(texts), dtype=float)
    for dayfirst in (False, True):
        with contextlib.suppress(ValueError):
            yield from _counts([read_date(text.strip(), dayfirst) for text in texts])
    for form in _MONTHS:
        with contextlib.suppress(ValueError):
            yield from _counts([datetime.datetime.strptime(text.strip(), form) for text in texts])
    if len({re.sub(r"\d+", "0", text) for text in texts}) == 1:
        numbers = np.array([re.findall(r"\d+", text) for text in texts], dtype=float).T
        is_year = (numbers >= 1700).all(axis=1)
        if len(numbers) == 1:
            yield from _counts(numbers[0].tolist())
        elif len(numbers) == 2 and is_year.sum() == 1:
            yield _within_years(numbers[is_year][0], numbers[~is_year][0])


def _counts(periods: list[Any]) -> Iterator[Floats]:
    """Numbers or dates on scales on which they may be evenly spaced: 201912 is next to 202001, and Friday to Monday."""
    if all(isinstance(period, datetime.date) for period in periods):
        days = np.array([period.toordinal() + getattr(period, "hour", 0) / 24 for period in periods])
        if len(set(days)) == len(periods):
            yield days
            for weekdays in (5, 6):
                if ((days - 1) % 7 < weekdays).all():
                    yield days - (days - 1) // 7 * (7 - weekdays)
    elif all(isinstance(period, pd.Period) for period in periods):
        yield np.array([period.ordinal for period in periods], dtype=float)
    elif all(isinstance(period, int | float | np.number) for period in periods):
        yield (numbers := np.array(periods, dtype=float))
        for scale in (10, 100):
            if ((numbers >= 1700 * scale) & (numbers < 2200 * scale)).all():
                yield _within_years(*np.divmod(numbers, scale))
        with contextlib.suppress(ValueError):
            if (numbers > 17e6).all():
                yield from _counts([datetime.datetime.strptime(f"{number:.0f}", "%Y%m%d") for number in numbers])


def _within_years(years: Floats, parts: Floats) -> Floats:
    """A year ends with the last part that it has, if that can be its end (week 52 of 53)."""
    lengths = {year: parts[years == year].max() for year in np.unique(years)}
    usual = min(parts.max(), 52) if parts.max() <= 53 else parts.max()
    span = np.arange(years.min(), years.max() + 1)[:10_000]
    starts = np.cumsum([0, *(max(lengths.get(year, 0), usual) + (parts.min() == 0) for year in span)])
    return starts[span.searchsorted(years)] + parts
