"""Reading the frames and series of pandas, polars and Arrow, with their labels."""

import datetime
import importlib
import sys
from collections.abc import Hashable, Mapping
from typing import Any, NoReturn

import numpy as np

Labels = Any  # A pandas Index, or a tuple of column names.

_TIMES = (datetime.date, datetime.time, datetime.timedelta, np.datetime64, np.timedelta64)
_MOST_COMPARED = 16  # A list of series may have one for each row, and so too many pairs.
_ONE_HOT = "one-hot encode it, as pandas.get_dummies or scikit-learn's OneHotEncoder does"
_CURES = {
    "text": f"{_ONE_HOT}, or cast it if it holds quantities",
    "categories": f"{_ONE_HOT}, or cast it if it holds quantities",
    "dates or durations": "convert it to a number, such as the days since some start",
}


def is_table(value: object) -> bool:
    marks = ("__arrow_c_stream__", "__arrow_c_array__", "collect_schema")
    return _is_pandas(value) or any(hasattr(type(value), mark) for mark in marks)


def _is_pandas(value: object) -> bool:
    if (pandas := sys.modules.get("pandas")) is None:
        return False
    extension = pandas.api.extensions.ExtensionArray
    return isinstance(value, pandas.DataFrame | pandas.Series | pandas.Index | extension)


def read(name: str, table: Any, *, keep_sparse: bool = False) -> Any:
    """A NumPy array with NaN for what is missing; or a SciPy matrix, if it may `keep_sparse`.

    A column that does not hold numbers is refused, since its codes would be taken for quantities.
    """
    if _is_pandas(table):
        return _read_pandas(name, table, keep_sparse)
    return _read_narwhals(name, table)


def _read_narwhals(name: str, table: Any) -> Any:
    import narwhals.stable.v2 as nw  # It is imported late, because most programs never need it.

    if (arrow := sys.modules.get("pyarrow")) is not None:  # Narwhals takes only its chunked forms.
        if isinstance(table, arrow.Array):
            table = arrow.chunked_array([table])
        elif isinstance(table, arrow.RecordBatch):
            table = arrow.table(table)
    frame = nw.from_native(table, allow_series=True, pass_through=True)
    if not isinstance(frame, nw.DataFrame | nw.Series):
        if hasattr(type(table), "__array__"):
            return as_numbers(name, np.asarray(table))
        raise TypeError(
            f"`{name}` is a {type(table).__name__}, which is not a table in memory. Collect it "
            "first, as with .collect() or .read_all()."
        )

    def numbers(column: Any, label: Hashable) -> np.ndarray:
        dtype = column.dtype
        if dtype in (nw.Categorical, nw.Enum):
            refuse_column(name, label, "categories")
        if dtype == nw.String or dtype.is_temporal():
            refuse_column(name, label, "text" if dtype == nw.String else "dates or durations")
        if dtype.is_decimal() or (dtype == nw.Boolean and column.null_count()):
            column = column.cast(nw.Float64)
        return as_numbers(name, column.to_numpy(), label)

    if isinstance(frame, nw.Series):
        return numbers(frame, None)
    columns = [numbers(column, column.name) for column in frame.iter_columns()]
    return _side_by_side(name, columns)


def _read_pandas(name: str, table: Any, keep_sparse: bool) -> Any:
    """Narwhals knows no sparse or object columns, and refuses names that are repeated."""
    pandas = importlib.import_module("pandas")

    def numbers(column: Any, label: Hashable) -> np.ndarray:
        # A series of categories that are numbers, such as class labels, means those numbers.
        if table.ndim == 2 and str(column.dtype).startswith(("category", "dictionary")):
            refuse_column(name, label, "categories")
        values = np.asarray(column)
        if values.dtype == object:
            values = np.where(pandas.isna(values), np.nan, values)
        return as_numbers(name, values, label)

    if table.ndim == 1:
        return numbers(table, None)
    dtypes = set(table.dtypes)
    if all(isinstance(dtype, np.dtype) and dtype.kind in "iuf" for dtype in dtypes):
        return np.asarray(table)
    if not (keep_sparse and any(isinstance(dtype, pandas.SparseDtype) for dtype in dtypes)):
        return _side_by_side(name, [numbers(column, label) for label, column in table.items()])

    def nonzeros(column: Any, label: Hashable) -> tuple[np.ndarray, np.ndarray]:
        dtype = column.dtype
        if (
            isinstance(dtype, pandas.SparseDtype)
            and pandas.notna(fill := dtype.fill_value)
            and fill == 0
        ):
            return column.array.sp_index.indices, as_numbers(name, column.array.sp_values, label)
        values = numbers(column, label)
        return np.flatnonzero(values), values[values != 0]

    rows, values = zip(*(nonzeros(column, label) for label, column in table.items()), strict=True)
    starts = np.cumsum([0, *map(len, rows)])
    parts = np.concatenate(values), np.concatenate(rows), starts
    return importlib.import_module("scipy.sparse").csc_matrix(parts, table.shape)


def _side_by_side(name: str, columns: list[np.ndarray]) -> np.ndarray:
    if not columns or any(column.ndim != 1 for column in columns):
        raise TypeError(f"`{name}` must have one or more columns, each with one number a row.")
    values = np.column_stack(columns)
    # Beside other columns, flags are numbers for which -x and 2 * x - 1 mean what they say.
    has_flags = values.dtype != bool and any(column.dtype == bool for column in columns)
    return values.astype(float) if has_flags and values.dtype.kind != "f" else values


def as_numbers(name: str, array: np.ndarray, column: Hashable = None) -> np.ndarray:
    """`array` with a numeric dtype. `column` is its name, if it is one column of a table."""
    if array.dtype.kind not in "OUSTMm":
        return array
    if array.ndim == 2 and array.dtype == object and array.size:
        return np.column_stack([as_numbers(name, part, k) for k, part in enumerate(array.T)])
    kinds = set(map(type, array.flat))
    if any(issubclass(kind, str | bytes) for kind in kinds):
        refuse_column(name, column, "text")
    if any(issubclass(kind, _TIMES) for kind in kinds):
        refuse_column(name, column, "dates or durations")
    try:
        return array.astype(float)
    except (TypeError, ValueError):
        refuse_column(
            name, column, " and ".join(sorted(kind.__name__ for kind in kinds)) + " objects"
        )


def refuse_column(name: str, column: Hashable, contents: str) -> NoReturn:
    place = f"`{name}`" if column is None else f"Column {column!r} of `{name}`"
    cure = _CURES.get(contents, "give each of its numbers a column of its own")
    if column is None and contents in ("text", "categories"):
        cure = (
            f"number class labels with np.unique(y, return_inverse=True)[1]; for a feature, {cure}"
        )
    raise TypeError(
        f"{place} holds {contents}. Encode text, dates and categories as numbers: {cure}."
    )


def row_labels(value: Any) -> Labels | None:
    """The index of a pandas frame or series. Other tables have none."""
    return value.index if _is_pandas(value) and hasattr(type(value), "iloc") else None


def column_names(value: Any) -> tuple[Hashable, ...] | None:
    """Those of a frame. A series or an array has none."""
    if not is_table(value) or not hasattr(type(value), "shape"):  # A lazy frame has none.
        return None
    for attribute in ("column_names", "columns"):  # Arrow's `columns` are the arrays themselves.
        if hasattr(type(value), attribute):
            return tuple(getattr(value, attribute))
    return None


def refuse_reordered(labelled: Mapping[str, Labels | None], what: str) -> None:
    """Refuses two arguments that have the same labels in different orders.

    Entries are matched by position, which is surely not what is meant there. Labels that are
    unrelated, as after one `reset_index`, say nothing about the order.
    """
    earlier: dict[str, Labels] = {}
    for name, labels in labelled.items():
        if labels is None:
            continue
        for other, others in earlier.items():
            if _is_reordering(labels, others):
                raise ValueError(
                    f"`{name}` has the same labels as `{other}` in another order, but {what} are "
                    "matched by position. Put them in one order with .loc or .reindex; or, if "
                    "their positions do match, drop the labels with .to_numpy()."
                )
        if len(earlier) < _MOST_COMPARED:
            earlier[name] = labels


def _is_reordering(a: Labels, b: Labels) -> bool:
    if len(a) != len(b):
        return False
    if isinstance(a, tuple) or isinstance(b, tuple) or a.nlevels != b.nlevels:
        return tuple(a) != tuple(b) and set(a) == set(b)
    return not a.equals(b) and a.isin(b).all() and b.isin(a).all()
