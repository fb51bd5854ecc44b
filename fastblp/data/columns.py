"""A table's columns as arrays, which become a DataFrame only when one is asked for.

To copy, read and change a small DataFrame takes pandas longer than a whole fit.
"""

import functools
from collections.abc import Collection, Iterator, Mapping
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from fastblp._names import labels_of
from fastblp._types import Integers
from fastblp.data.ids import as_list


@dataclass(frozen=True, eq=False)
class Columns:
    """Nothing writes to the ``arrays``, which are NumPy's or pandas' own, so tables share them."""

    arrays: dict[Any, Any]
    index: pd.Index
    #: The names of the columns that were read, as pandas held them.
    labels: pd.Index
    #: None of the rows of that frame, if its class or its ``attrs`` must be passed on.
    template: pd.DataFrame | None = None

    @classmethod
    def of(cls, frame: pd.DataFrame, *, copy: bool) -> "Columns":
        """With repeated names, there are fewer ``arrays`` than ``labels``."""
        arrays = (_column_at(frame, place) for place in range(frame.shape[1]))
        named = {name: own.copy() if copy else own for name, own in zip(as_list(frame.columns), arrays, strict=True)}
        plain = type(frame) is pd.DataFrame and not frame.attrs
        return cls(named, frame.index.view(), frame.columns.view(), None if plain else frame.iloc[:0].copy())

    def __len__(self) -> int:
        return len(self.index)

    def __iter__(self) -> Iterator[Any]:
        return iter(self.arrays)

    def __contains__(self, name: Any) -> bool:
        return name in self.arrays

    def series(self, name: Any) -> pd.Series:
        array = self.arrays[name]
        return pd.Series(array, self.index, dtype=array.dtype, name=name, copy=True)

    def assigned(self, values: Mapping[Any, Any]) -> "Columns":
        """With some columns set, as a DataFrame would take them."""
        return self.sharing({name: self._taken(column) for name, column in values.items()})

    def sharing(self, arrays: Mapping[Any, Any]) -> "Columns":
        """With some columns set to arrays of this or another table."""
        return Columns({**self.arrays, **arrays}, self.index, self.labels, self.template)

    def without(self, names: Collection[Any]) -> "Columns":
        kept = {name: array for name, array in self.arrays.items() if name not in names}
        return Columns(kept, self.index, self.labels, self.template)

    def rows(self, rows: Integers) -> "Columns":
        return replace(self, arrays={name: array[rows] for name, array in self.arrays.items()}, index=self.index[rows])

    def to_frame(self) -> pd.DataFrame:
        """A frame that shares no memory with the columns."""
        names, index = tuple(self.arrays), self.index.view()
        plain = all(type(name) is str for name in names) and self.labels.dtype == _text_type()
        labels = labels_of(names) if plain else pd.Index(np.fromiter(names, dtype=object), dtype=object)
        if not plain and self.labels.dtype != object:
            labels = labels.infer_objects()
        labels.name = self.labels.name
        if hasattr(pd.DataFrame, "_from_arrays"):  # It copies NumPy's arrays as it joins them, and infers no types.
            arrays = [own if isinstance(own, np.ndarray) else own.copy() for own in self.arrays.values()]
            frame = pd.DataFrame._from_arrays(arrays, labels, index, verify_integrity=False)
        else:
            frame = pd.DataFrame(dict(enumerate(map(self.series, names))), index).set_axis(labels, axis=1)
        return frame if self.template is None else self.template._constructor(frame).__finalize__(self.template)

    def _taken(self, column: Any) -> Any:
        if type(column) is np.ndarray and column.shape == (len(self),) and column.dtype.kind in "fiub":
            return column.copy()
        holder = pd.DataFrame(index=self.index)
        holder[0] = column
        return _column_at(holder, 0).copy()


@functools.cache
def _text_type() -> Any:
    return pd.Index(["name"]).dtype


def _column_at(frame: pd.DataFrame, position: int) -> Any:
    # Making a Series costs more than all the checks on a column of a few thousand rows.
    if hasattr(frame, "_get_column_array"):
        return frame._get_column_array(position)
    series = frame.iloc[:, position]
    return series.to_numpy() if isinstance(series.dtype, np.dtype) and series.dtype.kind not in "mM" else series.array
