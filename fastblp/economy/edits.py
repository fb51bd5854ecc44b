"""Reading an edited table of products, and telling of the edits that can have no effect."""

from collections.abc import Iterable, Iterator
from typing import Any

import numpy as np
import pandas as pd

from fastblp._errors import DataError, listing
from fastblp._types import Flags, Floats
from fastblp.data import file_hints, identity
from fastblp.data.frames import NUMBERED_ROLE, snapshot
from fastblp.data.identity import RECOMPUTED, Record
from fastblp.data.roles import NUMBER_ROLES
from fastblp.data.tables import Table
from fastblp.economy.limited import Limited
from fastblp.economy.limits import BOUNDS
from fastblp.economy.state import State

#: The columns that a counterfactual reads, whatever the formulas are.
_READ = ("xi", "effects", "costs", "taxes", "tax_rates", "fixed_prices", "firm_ids", "prices", "rebates", "pivot")
_LAYOUT = ("market_ids", "product_ids", "group_ids", "group_sizes", "market_sizes", "quantities")
#: What people call those columns, besides their singulars.
_OTHER_NAMES = {
    **dict.fromkeys(("subsidy", "subsidies", "tariff", "tariffs", "tax"), "taxes"),
    **dict.fromkeys(("vat", "vat_rate", "vat_rates"), "tax_rates"),
    **dict.fromkeys(("mc", "marginal_cost", "marginal_costs"), "costs"),
    **dict.fromkeys(("firm", "firms", "owner", "owners"), "firm_ids"),
}


def read_table(source: Any, original: Table, solved: dict[str, Any]) -> Table:
    """A mapped role has two columns, its own and its source. An edit to either counts."""
    frame, mapping = snapshot(source, "products").to_frame(), {}
    for role, name in original.columns.items():
        parts = name if isinstance(name, list) else [name]
        if not all(part in frame for part in parts):
            continue
        if role in frame and name != role:
            theirs = frame[name].to_numpy(dtype=object) if not isinstance(name, list) else _tuples(frame[name])
            own = frame[role].to_numpy(dtype=object)
            if (differ := pd.Series(own).ne(pd.Series(theirs)).to_numpy() & ~pd.isna(own)).any():
                edited = _edited_rows(frame, role, name, own, theirs, differ, original.replaced(solved))
                chosen = np.where(edited, own, theirs)
                if isinstance(name, list):
                    if not all(isinstance(value, tuple) and len(value) == len(name) for value in chosen):
                        raise DataError(f"{role} is read from the columns {listing(name)}, so edit those.")
                    for position, part in enumerate(name):
                        frame[part] = [value[position] for value in chosen]
                else:
                    frame[name] = pd.Series(chosen).infer_objects().array
        mapping[role] = name
    return Table(frame, columns=mapping)


def _tuples(frame: pd.DataFrame) -> Any:
    return np.fromiter(frame.itertuples(index=False, name=None), dtype=object, count=len(frame))


def _edited_rows(
    frame: pd.DataFrame, role: str, name: Any, own: Any, theirs: Any, differ: Flags, original: Table
) -> Flags:
    """Where the role's own column is the edited one: the other still has the value of the row that was copied."""
    asked, table = differ & ~pd.isna(theirs), Table(frame)
    rows, ignored = np.flatnonzero(asked), {role, *(name if isinstance(name, list) else [name])}
    sources = np.full(len(frame), identity.NEW)
    if len(rows):
        sources[rows] = identity.sources(Record(original), Record(table.replaced({}, rows)), ignored)
    before = pd.Series(original.data.series(role).to_numpy(dtype=object)[np.maximum(sources, 0)])
    own_old, theirs_old = (before.eq(pd.Series(part)).to_numpy() & (sources >= 0) for part in (own, theirs))
    cause = f"values differ from those of {name!r}, its source"
    table.check(asked & (own_old == theirs_old), role, cause, "Set both alike.")
    return differ & (theirs_old | pd.isna(theirs))


def _foreign(table: Table, name: str, handed_out: list[dict[str, Floats]]) -> Flags:
    """The rows with a number in this column that no related economy gave out."""
    if name not in table or not (given := [columns[name] for columns in handed_out if name in columns]):
        return np.zeros(len(table), dtype=bool)
    values, known = table.numbers(name, allow_missing=True), np.sort(np.concatenate(given))
    # A trip through a text file, or through single precision, may change the last digits.
    slack = (1e-7 if table.values(name).dtype == np.float32 else 1e-9) * np.abs(values) + 1e-15
    absent = np.searchsorted(known, values - slack) == np.searchsorted(known, values + slack, side="right")
    return absent & ~np.isnan(values)


def _recomputed(old: State, new: State, handed_out: list[dict[str, Floats]]) -> Iterator[str]:
    table = new.products.table
    foreign = {name: _foreign(table, name, handed_out) for name in RECOMPUTED}
    # Sales that were scaled along with their market are no edit of their own.
    if "quantities" in (before := old.products.table) and not _is_edited("market_sizes", table, before, {}):
        observed = {"quantities": before.numbers("quantities", allow_missing=True)}
        foreign["quantities"] = _foreign(table, "quantities", [*handed_out, observed])
    if new.fixed_prices is not None:
        foreign["prices"] &= ~new.products.unsort(new.fixed_prices)
    if not (edited := [name for name, rows in foreign.items() if rows.any()]):
        return
    # Other parameters give other unobservables on all rows, and other mean utilities or markups with them.
    unknown = np.any([_foreign(table, name, handed_out) for name in ("xi", "effects")], axis=0)
    if (unknown & (foreign["delta"] | foreign["markups"])).all():
        yield (
            "The table seems to come from an economy with other parameters: its xi and costs are not this one's, so "
            "the result mixes the two. In a bootstrap, edit the products of the economy that the function is given, "
            "inside the function."
        )
    else:
        yield (
            f"The edits to {listing(edited, 7)} are ignored, because a counterfactual recomputes them. "
            "Edit xi, costs, taxes or characteristics instead, or hold prices with pricing='fixed'."
        )


def _unread(old: State, new: State, solved: dict[str, Any]) -> Iterator[str]:
    """New columns that look like ones that count, and new numbers in old columns that nothing reads."""
    before, after, demand = old.products.table, new.products.table, new.demand
    read = {
        *_READ,
        *_LAYOUT,
        *RECOMPUTED,
        *solved,
        *BOUNDS,
        *(new.conduct.same_price if isinstance(new.conduct, Limited) else ()),
        *demand.variables,
        *demand.nest_columns,
        *new.conduct.columns(after),
    }
    read |= {part for parts in before.columns.values() if isinstance(parts, list) for part in parts}
    unread = [name for name in after.data if name not in read and before.role(name) not in read]
    meant = {name.removesuffix("s"): name for name in _READ} | {name: name for name in _READ} | _OTHER_NAMES
    for name in (name for name in unread if name not in before):
        role = meant.get(plain := file_hints.plain_name(name))
        # A role in other letter case has had its warning from the table.
        if role is not None and not (plain == role in NUMBER_ROLES) and not _is_edited(role, after, before, solved):
            yield f"The new column {name!r} is ignored. The one that a counterfactual reads is {role!r}."
    absorbed = {name for effect in demand.absorbed for name in effect}
    changed = [
        name
        for name in unread
        if name in before
        and (before.values(name).dtype.kind in "fiub" or name in absorbed)
        and not (NUMBERED_ROLE.fullmatch(str(name)) and "instruments" not in name)
        and not same_values(before.values(name), after.values(name))
    ]
    if not changed:
        return
    partners = identity.find_partners(Record(before, solved), Record(after), grouped=old.products.groups is not None)
    rows = np.flatnonzero(partners >= 0)
    if names := [
        name for name in changed if not same_values(before.values(name)[partners[rows]], after.values(name)[rows])
    ]:
        fixed = " What the absorbed effects stand for is in the column effects." if absorbed else ""
        yield (
            f"The edits to {listing(names, 7)} have no effect, because utility does not depend on them and costs are "
            f"read from the column costs.{fixed} Edit xi or costs by what the change is worth."
        )


def _is_edited(role: str, after: Table, before: Table, solved: dict[str, Any]) -> bool:
    """A column of the user's own is no mistake if the one that counts was set too."""
    if role not in after or (role not in solved and role not in before):
        return role in after
    known = solved[role] if role in solved else before.values(role)
    if len(after) == len(before):
        return not same_values(known, after.values(role))
    return not pd.Series(after.values(role)).isin(known).all()


def same_values(one: Any, other: Any) -> bool:
    one, other = np.asarray(one), np.asarray(other)
    if one.shape != other.shape:
        return False
    if one.dtype.kind in "fiub" and other.dtype.kind in "fiub":
        # Files in single precision keep seven digits.
        return np.array_equal(one, other) or np.allclose(one, other, rtol=1e-6, atol=0, equal_nan=True)
    present = ~pd.isna(one)
    return np.array_equal(present, ~pd.isna(other)) and bool((one[present] == other[present]).all())


def without_effect(
    old: State, new: State, solved: dict[str, Any], handed_out: Iterable[dict[str, Floats]]
) -> Iterator[str]:
    """A sentence for each kind of edit that changes nothing. ``solved`` holds the old state's own columns."""
    yield from _recomputed(old, new, [solved, *handed_out])
    yield from _unread(old, new, solved)
