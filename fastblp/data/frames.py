"""Any container of columns as private arrays."""

import os
from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd

from fastblp._errors import DataError, listing
from fastblp.data.arrow import from_arrow, ordered_dictionaries, sorted_unless_ordered
from fastblp.data.columns import Columns
from fastblp.data.files.reading import read_table
from fastblp.data.roles import NUMBERED_ROLE


def snapshot(source: Any, name: str) -> Columns:
    """Columns that later edits of the source do not reach."""
    if isinstance(source, Columns):
        return source
    is_borrowed = isinstance(source, pd.DataFrame)
    if is_borrowed:
        frame = source
    elif isinstance(source, str | os.PathLike):
        frame = read_table(source)
    elif isinstance(source, np.ndarray) and source.dtype.names:
        records = source.ravel()
        frame = _from_columns({field: records[field] for field in source.dtype.names}, name)
    elif isinstance(source, Mapping):
        frame = _from_columns(source, name)
    elif hasattr(source, "to_pandas") and isinstance(converted := from_arrow(source), pd.DataFrame):
        frame, is_borrowed = converted, True
    else:
        raise DataError(
            f"The {name} table must be a DataFrame, something with to_pandas(), a dict of columns, a record array "
            f"or the path of a file, not {type(source).__name__}."
        )
    if isinstance(frame.columns, pd.MultiIndex):
        raise DataError(f"The {name} table has several levels of column names. Flatten them to one.")
    columns = Columns.of(frame, copy=is_borrowed)
    if len(columns.arrays) < len(columns.labels):
        repeated = frame.columns[frame.columns.duplicated()].unique()
        raise DataError(f"The {name} table has duplicate column names: {listing(map(repr, repeated))}.")
    return columns.sharing(ordered_dictionaries(columns.arrays))


def _matrix_columns(values: Any, indexes: list[pd.Index]) -> list[Any] | None:
    """The columns of a matrix, each with its own type and mask. A DataFrame's index joins ``indexes``."""
    if isinstance(values, pd.DataFrame):
        indexes.append(values.index)
    elif len(getattr(values, "shape", ())) != 2:
        return None
    elif hasattr(values, "to_pandas"):
        values = from_arrow(values)
    else:
        return list((values if np.ma.isMaskedArray(values) else np.asarray(values)).T)
    return [column.array for _, column in values.items()]


def _from_columns(source: Mapping[Any, Any], name: str) -> pd.DataFrame:
    """A frame from columns, where a matrix becomes numbered columns."""
    columns: dict[Any, Any] = {}
    indexes = []
    for key, values in source.items():
        if isinstance(values, pd.Series):
            indexes.append(values.index)
            parts = {key: values.array}
        elif (matrix := _matrix_columns(values, indexes)) is not None:
            numbered = len(matrix) != 1 or (NUMBERED_ROLE.fullmatch(f"{key}0") and key != "availability")
            parts = {f"{key}{index}" if numbered else key: part for index, part in enumerate(matrix)}
        elif hasattr(values, "to_pandas") and isinstance(converted := values.to_pandas(), pd.Series):
            parts = {key: sorted_unless_ordered(converted).array}
        else:
            parts = {key: values}
        for part, column in parts.items():
            if part in columns:
                raise DataError(f"The {name} table has duplicate column names: {part!r}.")
            if isinstance(column, np.ndarray) and not column.dtype.isnative:
                column = column.astype(column.dtype.newbyteorder("="))
            columns[part] = column
    lengths = {len(column): key for key, column in columns.items() if pd.api.types.is_list_like(column)}
    if len(lengths) > 1:
        sizes = listing(f"{key!r} has {length} rows" for length, key in lengths.items())
        raise DataError(f"The columns of the {name} table differ in length: {sizes}.")
    if not all(index.equals(indexes[0]) for index in indexes):
        raise DataError(
            f"The Series and frames in the {name} table have different indexes, so their rows may not line up."
        )
    try:
        return pd.DataFrame(columns, index=indexes[0] if indexes else None, copy=True)
    except (ValueError, TypeError) as error:
        raise DataError(f"The {name} table cannot be made from these columns: {error}") from None
