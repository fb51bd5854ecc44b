"""Ids of any type as integer codes, within one table and across two."""

import datetime
import functools
import numbers
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from fastblp._errors import DataError, listing
from fastblp._types import Integers
from fastblp.data.file_hints import trim

_FEW_LABELS = 10_000


class Ids(NamedTuple):
    """Row ``i`` has the id ``labels[codes[i]]``."""

    codes: Integers
    labels: pd.Index


@functools.lru_cache(maxsize=16)
def _consecutive(first: int, count: int) -> pd.Index:
    """Kept, since making an index takes longer than coding a small table's ids."""
    return pd.Index(first + np.arange(count))


def factorize(values: Any) -> Ids:
    """Codes into sorted labels of a plain dtype, with -1 for missing values."""
    if isinstance(values, np.ndarray) and values.dtype == np.int64 and len(values):
        low = int(values.min())
        if (span := int(values.max()) - low + 1) <= 4 * len(values):  # so close together that they need no hashing
            codes, present = values - low, np.zeros(span, dtype=bool)
            present[codes] = True
            (places,) = present.nonzero()
            if len(places) < span:
                return Ids((present.cumsum() - 1)[codes], pd.Index(places + low))
            return Ids(codes, _consecutive(low, span).view() if span <= _FEW_LABELS else pd.Index(places + low))
    codes, uniques = pd.factorize(values)
    if isinstance(uniques, np.ndarray):
        found = uniques
    elif getattr(uniques.dtype, "tz", None) is not None:
        found = np.asarray(uniques, dtype=object)
    else:
        found = np.asarray(uniques)
    try:
        if found.dtype == object:  # Python compares its own objects several times faster than NumPy does
            order = np.array(sorted(range(len(found)), key=found.tolist().__getitem__), dtype=np.int64)
        else:
            order = np.argsort(found, kind="stable")
    except TypeError:
        order = np.array(sorted(range(len(found)), key=lambda index: _sort_key(found[index])), dtype=np.int64)
    ranks = np.full(len(found) + 1, -1, dtype=np.int64)  # The spare last entry serves the code -1.
    ranks[order] = np.arange(len(found))
    found = found[order]
    labels = pd.Index(found, tupleize_cols=False)
    if labels.dtype == object and len(found):
        # One id must match itself across tables, whichever container it came in.
        labels = labels.infer_objects()
        if labels.dtype == object and all(type(label) is datetime.date for label in found):
            labels = pd.DatetimeIndex(found)
    return Ids(ranks[codes], labels)


def in_order(ids: Ids, keys: Integers) -> Ids:
    """The same ids with their labels in the order of a number that each has, given by row."""
    by_label = np.empty(len(ids.labels), dtype=np.int64)
    by_label[ids.codes] = keys
    order = np.argsort(by_label)
    return Ids(np.argsort(order)[ids.codes], ids.labels[order])


def ordered_like(ids: Ids, known: pd.Index) -> Ids:
    """Sorted ids in the order of ``known``, if its categories gave it one of its own. New labels come last."""
    if (np.diff(sorted_ranks(known)) > 0).all():
        return ids
    places = {label: place for place, label in enumerate(as_list(known))}
    keys = [places.get(label, len(places) + code) for code, label in enumerate(as_list(ids.labels))]
    return in_order(ids, np.array(keys)[ids.codes])


def sorted_ranks(labels: pd.Index | None) -> Integers:
    """Each label's place among the sorted ones. Draws and normalizations go by it, whatever the categories' order."""
    if labels is None or labels.is_monotonic_increasing:
        return np.arange(1 if labels is None else len(labels))
    return factorize(labels.to_numpy()).codes


def crossed(one: Integers, other: Integers) -> Integers:
    """Codes from zero for the pairs that occur, in their order."""
    return factorize(one * (other.max() + 1) + other).codes


def combine(parts: Sequence[Ids]) -> Ids:
    """The combinations that occur, labelled by tuples."""
    codes = parts[0].codes
    for part in parts[1:]:
        codes = crossed(codes, part.codes)
    rows = np.empty(codes.max() + 1, dtype=np.int64)
    rows[codes] = np.arange(len(codes))
    tuples = zip(*(part.labels.to_numpy(dtype=object)[part.codes[rows]] for part in parts), strict=True)
    return Ids(codes, pd.Index(np.fromiter(tuples, dtype=object, count=len(rows)), tupleize_cols=False))


def match(ids: Ids, labels: pd.Index, *, what: str) -> Integers:
    """Each row's position in ``labels``, or -1 if its id is absent.

    Ids that fail to match only because of their type or of stray spaces raise an error that begins with ``what``.
    """
    # A few ids among many: the index keeps its hash table, so the others add nothing to the cost.
    few = len(labels) > 50 * len(ids.labels) and ids.labels.dtype == labels.dtype and labels.is_unique
    if few and ((found := labels.get_indexer(ids.labels)) >= 0).all():
        return found.astype(np.int64)[ids.codes]
    own, known = as_list(ids.labels), as_list(labels)
    if own == known:
        return ids.codes
    lookup = {label: position for position, label in enumerate(known)}
    positions = np.array([lookup.get(label, -1) for label in own], dtype=np.int64)
    absent = [own[index] for index in np.flatnonzero(positions < 0)]
    if absent and known:
        by_spelling = {spelling(label): label for label in known}
        pairs = [(label, by_spelling[key]) for label in absent if (key := spelling(label)) in by_spelling]
        if not pairs and {_kind(label) for label in own}.isdisjoint(map(_kind, known)):
            pairs = [(own[0], known[0])]
        if pairs:
            left, right = map(_kind, pairs[0])
            cause = f"in type ({left} in one, {right} in the other)" if left != right else "only by stray spaces"
            examples = listing((f"{one!r} against {other!r}" for one, other in pairs), 3)
            raise DataError(
                f"{what}: the ids of the two tables differ {cause}: {examples}. Give both columns the same type and "
                "spelling, for example with astype() or str.strip()."
            )
    return positions[ids.codes]


def keeps_order(rows: Integers, count: int) -> bool:
    """Whether some rows of a table are all ``count`` of them, in its own order. Most tables come sorted."""
    return len(rows) == count and bool((rows[1:] > rows[:-1]).all())


def as_list(labels: pd.Index) -> list[Any]:
    """The labels as Python objects. ``tolist`` alone is slow on Arrow's strings."""
    return labels.to_numpy(dtype=object).tolist()


def spelling(label: Any) -> Any:
    """What an id looks like on paper, so that 1, 1.0, "1" and " 1" agree."""
    if isinstance(label, str):
        return " ".join(trim(label).split())
    if isinstance(label, tuple):
        return tuple(map(spelling, label))
    if isinstance(label, float) and label.is_integer():
        return str(int(label))
    return str(label).removesuffix(" 00:00:00")


def _kind(label: Any) -> str:
    if isinstance(label, tuple):
        return f"({', '.join(map(_kind, label))})"
    if isinstance(label, datetime.date):
        return "dates" if getattr(label, "tzinfo", None) is None else "dates with a time zone"
    return "text" if isinstance(label, str) else "numbers" if isinstance(label, numbers.Real) else type(label).__name__


def _sort_key(label: Any) -> tuple[int, Any]:
    if isinstance(label, numbers.Real):
        return 0, label
    if isinstance(label, str):
        return 1, label
    if isinstance(label, tuple):
        return 2, tuple(map(_sort_key, label))
    return 3, (type(label).__name__, repr(label))
