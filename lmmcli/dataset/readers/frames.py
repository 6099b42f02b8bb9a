"""Read a pandas DataFrame, each column when it is first needed."""

import hashlib
from collections.abc import Collection
from dataclasses import dataclass
from typing import Any

import numpy as np

from lmmcli.arrays import Array
from lmmcli.dataset.cells import Cells
from lmmcli.dataset.readers.values import LARGEST_EXACT_INTEGER, cells_of_moments, cells_of_values, text_of, widen
from lmmcli.dataset.sheet import Sheet
from lmmcli.errors import DataError


def read_frame(frame: Any, note: str = "DataFrame", untyped: Collection[str] = ()) -> Sheet:
    """Read a DataFrame as a sheet.

    The columns named in `untyped` are text only because their source knows no other type.
    """
    import pandas

    if not isinstance(frame, pandas.DataFrame):
        raise DataError(
            f"`data` is a {type(frame).__name__}, not a pandas DataFrame. A path goes in the spec's `data`."
        )
    if index_names := [name for name in frame.index.names if name is not None and name not in frame.columns]:
        frame = frame.reset_index(index_names)
    elif frame.index.names == [None] and len(frame) and _is_text(frame.index):  # row names, which `transpose` needs
        frame = frame.reset_index(names="", allow_duplicates=True)
    names = [text_of(name) for name in frame.columns]
    if all(_is_text(column) for _, column in frame.items()):  # as read_csv(dtype=str) leaves it
        untyped = names
    cells = _FrameCells(frame, _float_columns(frame), names, set(untyped))
    return Sheet(names, cells, np.arange(1, len(frame) + 1), [], [note], [])


def _float_columns(frame: Any) -> dict[int, Array]:
    """Return the columns of 64-bit floats, by position.

    For thousands of responses, one call to pandas is far quicker than one for each.
    """
    positions = [j for j, dtype in enumerate(frame.dtypes) if isinstance(dtype, np.dtype) and dtype == np.float64]
    return dict(zip(positions, frame.iloc[:, positions].to_numpy().T))


def _is_text(column: Any) -> bool:
    from pandas.api.types import infer_dtype

    return infer_dtype(column) in ("string", "empty") or column.isna().all()


@dataclass
class _FrameCells:
    frame: Any
    floats: dict[int, Array]
    names: list[str]
    untyped: set[str]

    def __call__(self, j: int) -> Cells:
        if j in self.floats:
            return Cells(numbers=self.floats[j])
        name = self.names[j]
        return _cells_of_series(name, self.frame.iloc[:, j], declared=name not in self.untyped)


def _cells_of_series(name: str, series: Any, declared: bool) -> Cells:
    import pandas

    dtype = series.dtype
    if isinstance(dtype, pandas.CategoricalDtype):
        return _cells_of_categories(name, series)
    if isinstance(dtype, pandas.SparseDtype):
        return _cells_of_series(name, series.sparse.to_dense(), declared)
    if dtype.kind == "f" and dtype.itemsize < 8:
        return Cells(numbers=widen(series.to_numpy(f"f{dtype.itemsize}", na_value=np.nan)))
    if dtype.kind in "fiu":
        numbers = series.to_numpy(float, na_value=np.nan)
        if dtype.kind == "f" or not (np.abs(numbers) >= LARGEST_EXACT_INTEGER).any():
            return Cells(numbers=numbers)
    if isinstance(dtype, np.dtype) and dtype.kind == "M":
        return cells_of_moments(series.to_numpy())
    if isinstance(dtype, np.dtype) and dtype.kind == "m":
        return Cells(numbers=series.to_numpy() / np.timedelta64(1, "D"))
    try:
        codes, values = series.factorize()
    except (TypeError, NotImplementedError):
        raise DataError(f"Column '{name}' holds lists or the like. Give each cell one value.") from None
    cells = cells_of_values(name, [*values.tolist(), None], declared).take(codes)  # the code of a gap is -1
    is_arrow_factor = str(dtype).startswith("dictionary")
    return cells._replace(categories=()) if is_arrow_factor else cells


def _cells_of_categories(name: str, series: Any) -> Cells:
    levels = cells_of_values(name, [*series.cat.categories.to_numpy(object), None])
    if series.cat.categories.dtype == np.float32:
        levels = Cells(numbers=np.append(widen(series.cat.categories.to_numpy()), np.nan))
    # Unordered categories may be in any order, such as that of the rows.
    order = [level.decode() for level in levels.spelled().tolist() if level] if series.cat.ordered else []
    return levels.take(series.cat.codes.to_numpy())._replace(categories=tuple(order))


def frame_digest(frame: Any) -> str:
    """Return the SHA-256 of its names, its floats, and pandas' hashes of the rest."""
    from pandas.util import hash_pandas_object

    floats = _float_columns(frame)
    digest = hashlib.sha256(repr([*frame.index.names, *frame.columns, *floats]).encode())
    for values in floats.values():
        digest.update(values.tobytes())
    rest = frame.iloc[:, [j for j in range(frame.shape[1]) if j not in floats]]
    try:
        hashes = hash_pandas_object(rest)
    except (TypeError, ValueError, NotImplementedError):  # a column, perhaps unused, holds lists or the like
        hashes = hash_pandas_object(rest.map(ascii))
    digest.update(hashes.to_numpy().tobytes())
    return digest.hexdigest()
