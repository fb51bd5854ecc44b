"""Tables from polars and Arrow, whose categories have an order only if they say so."""

from collections.abc import Mapping
from typing import Any

import pandas as pd

from fastblp.data.ids import factorize


def from_arrow(source: Any) -> Any:
    """``to_pandas()``, with sorted categories where theirs only show which row came first."""
    frame = source.to_pandas()
    if isinstance(frame, pd.DataFrame) and not getattr(getattr(source, "schema", None), "pandas_metadata", None):
        frame = frame.copy(deep=False)
        for place, kind in enumerate(frame.dtypes):
            if isinstance(kind, pd.CategoricalDtype):
                frame.isetitem(place, sorted_unless_ordered(frame.iloc[:, place]))
    return frame


def sorted_unless_ordered(column: pd.Series) -> pd.Series:
    if not isinstance(kind := column.dtype, pd.CategoricalDtype) or kind.ordered:
        return column
    return column.cat.reorder_categories(kind.categories[factorize(kind.categories.to_numpy()).codes.argsort()])


def ordered_dictionaries(arrays: Mapping[Any, Any]) -> dict[Any, Any]:
    """The columns that are Arrow's ordered dictionaries, as categoricals."""
    return {
        name: array.__arrow_array__().to_pandas().array
        for name, array in arrays.items()
        if getattr(getattr(array.dtype, "pyarrow_dtype", None), "ordered", False)
    }
