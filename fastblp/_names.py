"""Users' values by parameter name.

A parameter is named ``family[term]``, ``family[term, other]`` or either with ``| group`` inside the bracket. A key is
one name, or stands for several: a family (``sigma``), a term (``prices``) or a term of a family (``pi[prices]``).
"""

import functools
import math
from collections.abc import Iterable, Mapping, Sequence
from itertools import accumulate
from typing import Any, NamedTuple, TypeAlias

import pandas as pd

from fastblp._checks import is_number
from fastblp._errors import SpecificationError, listing, suggestion

ByName: TypeAlias = Mapping[str, Any] | pd.Series


class Name(NamedTuple):
    """The parts of a parameter's name. Those that it lacks are empty."""

    family: str
    term: str
    other: str
    group: str


def compact(name: Any) -> str:
    """A name without its spaces."""
    return "".join(str(name).split())


@functools.lru_cache(maxsize=16)
def _labels(names: tuple[str, ...]) -> pd.Index:
    return pd.Index(names)


def labels_of(names: Iterable[str], name: str | None = None) -> pd.Index:
    """Names as an index. pandas is slow to make one, and a Monte Carlo study asks for the same ones each time."""
    labels = _labels(tuple(names)).view()
    labels.name = name
    return labels


def _cut(text: str, separator: str) -> tuple[str, str]:
    """The text before and after the first separator that is outside all brackets."""
    for position, depth in enumerate(accumulate((sign in "([{") - (sign in ")]}") for sign in text)):
        if depth == 0 and text.startswith(separator, position):
            return text[:position], text[position + len(separator) :]
    return text, ""


def split_name(name: Any) -> Name:
    family, bracket, inside = str(name).partition("[")
    if not bracket or not inside.endswith("]"):
        return Name(str(name), "", "", "")
    subject, group = _cut(inside[:-1], " | ")
    return Name(family, *(_cut(subject, ", ") if family in ("sigma", "pi") else (subject, "")), group)


def select(key: Any, names: Sequence[str]) -> list[int]:
    """The positions of the parameters that a key stands for, if it is no parameter's own name."""
    key = compact(key)
    parts = [Name(*map(compact, split_name(name))) for name in names]
    # A categorical term stands for all its levels.
    terms = [{part.term, part.term.rpartition("[")[0] if part.term.endswith("]") else part.term} for part in parts]
    readings = (
        [{f"{part.family}[{part.term}{',' * bool(part.other)}{part.other}]"} for part in parts],
        [{part.family} for part in parts],
        [{f"{part.family}[{term}]" for term in own} for part, own in zip(parts, terms, strict=True)],
        [own - {""} for own in terms],
    )
    return next((found for keys in readings if (found := [i for i, own in enumerate(keys) if key in own])), [])


def positions_of(key: Any, names: Sequence[str], *, argument: str, several: bool = True) -> list[int]:
    """The positions that a key names, whatever its spaces. ``argument`` is for messages."""
    if key in names:
        return [names.index(key)]
    alike = [position for position, name in enumerate(names) if compact(name) == compact(key)]
    if len(alike) > 1:
        options = " or ".join(repr(names[position]) for position in alike)
        raise SpecificationError(f"{argument} names {key!r}, which could be {options}. Write its spaces exactly.")
    return alike or (select(key, names) if several else [])


def unknown_name(key: Any, names: Sequence[str], argument: str) -> SpecificationError:
    return SpecificationError(
        f"{argument} names {key!r}, which is not a parameter.{suggestion(key, names)} "
        f"The parameters are {listing(names, 12)}."
    )


def resolve(given: ByName | None, names: Sequence[str], *, argument: str, skip_unknown: bool = False) -> dict[int, Any]:
    """The given values by position in ``names``. Where keys overlap, the narrower one counts.

    With ``skip_unknown`` the keys are another model's parameters, and each stands for its namesake alone.
    """
    if given is None:
        return {}
    if not isinstance(given, Mapping | pd.Series):
        raise SpecificationError(
            f"{argument} must be a dict or a Series keyed by parameter name, not {type(given).__name__}. "
            f"The parameters are {listing(names, 12)}."
        )
    names = list(names)
    exact = {name: position for position, name in enumerate(names)}
    found: dict[int, Any] = {}
    claims: dict[int, list[set[int]]] = {}
    for key, value in given.items():
        matches = (
            [exact[key]] if key in exact else positions_of(key, names, argument=argument, several=not skip_unknown)
        )
        if not matches and not skip_unknown:
            raise unknown_name(key, names, argument)
        if len(matches) > 1:
            _check_one_family(key, value, [names[position] for position in matches], argument)
        own = set(matches)
        for position in matches:
            rivals = claims.setdefault(position, [])
            if not all(own < rival or own > rival for rival in rivals):
                raise SpecificationError(f"{argument} names {names[position]} twice.")
            if all(own < rival for rival in rivals):
                found[position] = value
            rivals.append(own)
    return found


def _check_one_family(key: Any, value: Any, matches: Sequence[str], argument: str) -> None:
    """No value but zero means the same for a term's mean as for its spread."""
    families = {split_name(name).family: None for name in matches}
    if len(families) > 1 and not (is_number(value) and value == 0):
        raise SpecificationError(
            f"{argument} names the term {key!r}, which has parameters of several kinds. "
            f"Name those that you mean: {listing(f'{family}[{key}]' for family in families)}."
        )


def resolve_numbers(
    given: ByName | None, names: Sequence[str], *, argument: str, skip_unknown: bool = False
) -> dict[int, float]:
    """As `resolve`, for values that must be finite numbers."""
    found = resolve(given, names, argument=argument, skip_unknown=skip_unknown)
    for position, value in found.items():
        if not is_number(value) or not math.isfinite(value):
            raise SpecificationError(f"{argument} must give {names[position]} a finite number, not {value!r}.")
    return {position: float(value) for position, value in found.items()}
