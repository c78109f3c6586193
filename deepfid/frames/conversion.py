"""From a frame of any library, or a dict of columns, to a DataFrame of types that NumPy can work with."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd

from deepfid.base.errors import InputError

_PLAIN_VALUES = (list, tuple, range, str, int, float, np.ndarray, np.generic, pd.Series, pd.Index)


def is_table(data: Any) -> bool:
    """Whether these are named columns, as opposed to the values of one."""
    return isinstance(data, Mapping | pd.DataFrame) or _foreign_frame(data) is not None


def to_pandas(data: Any) -> pd.DataFrame:
    """Series in a dict are paired by their index, and a masked entry becomes a missing one."""
    if isinstance(data, Mapping):
        _refuse_unclear_order(data)
        data = {name: plain_values(values) for name, values in data.items()}
    elif (foreign := _foreign_frame(data)) is not None:
        data = {name: _to_numpy(foreign[name]) for name in foreign.columns}
    frame = pd.DataFrame(data)
    for position, dtype in enumerate(frame.dtypes):
        if _is_byte_swapped(dtype):
            frame.isetitem(position, plain_values(frame.iloc[:, position]))
    if _is_byte_swapped(frame.index.dtype):
        frame.index = frame.index.astype(frame.index.dtype.newbyteorder("="))
    return frame


def plain_values(values: Any) -> Any:
    """A column of another library, or of the other byte order (as FITS files have), as pandas needs it."""
    if isinstance(values, _PLAIN_VALUES):
        dtype: Any = getattr(values, "dtype", None)
        return values.astype(dtype.newbyteorder("=")) if _is_byte_swapped(dtype) else values  # type: ignore[union-attr]
    import narwhals

    series = narwhals.from_native(values, series_only=True, pass_through=True)
    return _to_numpy(series) if isinstance(series, narwhals.Series) else values


def narrow_float(dtype: Any) -> np.dtype | None:
    """NumPy's type for a column of floats of less than double precision, and None for any other."""
    if isinstance(dtype, pd.CategoricalDtype):
        dtype = dtype.categories.dtype
    dtype = getattr(dtype, "numpy_dtype", dtype)
    return dtype if isinstance(dtype, np.dtype) and dtype.kind == "f" and dtype.itemsize < 8 else None


def as_typed(values: Any, precision: np.dtype) -> np.ndarray:
    """The shortest decimals that round to these values: float32's 0.3 is 0.3, and not 0.30000001."""
    return np.asarray(values).astype(precision).astype(str).astype(float)


def like_column(values: Any, precision: np.dtype) -> np.ndarray:
    """Numbers to compare with a column of this precision. One that was taken from it becomes `as_typed`."""
    with np.errstate(over="ignore"):
        from_column = np.asarray(values, dtype=float).astype(precision) == np.asarray(values, dtype=float)
        return np.where(from_column, as_typed(values, precision), values)


def _foreign_frame(data: Any) -> Any:
    if isinstance(data, (pd.DataFrame, *_PLAIN_VALUES)):
        return None
    import narwhals

    frame = narwhals.from_native(data, pass_through=True)
    if isinstance(frame, narwhals.LazyFrame):
        frame = frame.collect()
    return frame if isinstance(frame, narwhals.DataFrame) else None


def _to_numpy(series: Any) -> np.ndarray:
    """Not by `to_pandas`, for which polars needs pyarrow."""
    import narwhals

    dtype = series.dtype
    if dtype == narwhals.Date:  # As a label, a date has no time of day.
        return series.to_numpy().astype("datetime64[D]").astype(object)
    if dtype.is_float() or dtype.is_integer() or dtype in (narwhals.Datetime, narwhals.Duration):
        return series.to_numpy()
    return np.fromiter(series.to_list(), dtype=object, count=len(series))


def _is_byte_swapped(dtype: Any) -> bool:
    return isinstance(dtype, np.dtype) and not dtype.isnative


def _refuse_unclear_order(columns: Mapping[Any, Any]) -> None:
    """pandas would sort Series whose indexes differ, and leave a list beside them as it is."""
    indexed = {name: values.index for name, values in columns.items() if isinstance(values, pd.Series)}
    first = next(iter(indexed), None)
    reordered = [name for name, index in indexed.items() if not index.equals(indexed[first])]
    if not reordered:
        return
    for name, values in columns.items():
        if name not in indexed and not isinstance(values, Mapping) and np.ndim(values):
            raise InputError(
                f"The Series {first!r} and {reordered[0]!r} differ in their index, and {name!r} has none, "
                "so it is unclear which entries belong together.",
                "Give all as columns of one DataFrame.",
            )
