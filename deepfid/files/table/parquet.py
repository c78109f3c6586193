"""A Parquet file rewritten as tab-separated text, so that one reader serves both."""

import io
import math
from collections.abc import Iterator, Sequence
from typing import Any

from deepfid.base.errors import InputError
from deepfid.files.table.decoding import check_bytes, check_shape
from deepfid.files.table.xlsx import rows_as_text
from deepfid.frames.conversion import as_typed


def is_parquet(content: bytes) -> bool:
    return content.startswith(b"PAR1\x15")


def parquet_as_text(content: bytes) -> bytes:
    """The header is line 1, and the first row line 2."""
    try:
        from pyarrow import ArrowException, parquet
    except ImportError:
        remedy = "Install it with: pip install 'deepfid[parquet]'. Or save the table as CSV."
        raise InputError("Reading a Parquet file needs pyarrow.", remedy) from None
    try:
        file = parquet.ParquetFile(io.BytesIO(content), coerce_int96_timestamp_unit="us")
        size = file.metadata
        check_shape(size.num_rows, size.num_rows * size.num_columns)
        row_groups = map(size.row_group, range(size.num_row_groups))
        check_bytes(sum(group.total_byte_size for group in row_groups), unpacked=True)

        def rows() -> Iterator[Sequence[Any]]:
            yield file.schema_arrow.names
            for batch in file.iter_batches():
                for row in zip(*map(_values, batch.columns), strict=True):
                    # Otherwise a row of nulls would pass for an empty line.
                    yield row if any(value is not None for value in row) else ["NA"] * len(row)

        return rows_as_text(rows(), ".", is_data=lambda _: True)
    except (ArrowException, OSError) as error:
        raise InputError(f"The file is not readable as Parquet ({error}).", "Save it again.") from None


def _values(column: Any) -> list[Any]:
    from pyarrow import types

    if types.is_float32(column.type) or types.is_float16(column.type):
        narrow = column.to_numpy(zero_copy_only=False)
        typed = as_typed(narrow, narrow.dtype)
        return [None if math.isnan(value) else value for value in typed.tolist()]
    try:
        return column.to_pylist()
    except (OverflowError, ValueError):
        return [_value(cell) for cell in column]


def _value(cell: Any) -> Any:
    """A date that Python cannot hold is a bad value, which matters only if its column is used."""
    try:
        return cell.as_py()
    except (OverflowError, ValueError):
        return "out of range"
