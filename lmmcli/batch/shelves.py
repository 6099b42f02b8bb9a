"""What goes into the journal, and in what form.

The form is MessagePack, which holds plain data alone: reading a journal runs no code, whoever wrote it.
"""

import hashlib
from collections.abc import Callable, Sequence
from contextlib import suppress
from dataclasses import dataclass
from pathlib import Path
from typing import Any, Generic, TypeVar

import msgspec
import numpy as np

from lmmcli.arrays import Array
from lmmcli.batch.journal import Journal, Label
from lmmcli.batch.results import Result
from lmmcli.errors import Notice
from lmmcli.plots import Plot
from lmmcli.tables import Slices

T = TypeVar("T")
_PACKAGE = Path(__file__).resolve().parent.parent
_ARRAY = 1  # the code of MessagePack's extension type for it
_OBJECTS = "object"  # in place of the dtype of an array of Python objects
_RESULT_FIELDS = tuple[str, dict[str, str], Notice | None, list[Notice], dict[str, dict[str, Any]], list[Plot], Slices]


def fingerprint(*causes: object) -> str:
    """Return a digest that changes if any of these plain values does, or the program.

    Two installations from source may have one version number and different code, so the code counts too.
    """
    from importlib import metadata

    digest = hashlib.sha256(ascii([causes, metadata.version("matplotlib")]).encode())
    for path in sorted(_PACKAGE.rglob("*.py")):
        digest.update(path.read_bytes())
    return digest.hexdigest()[:32]


@dataclass(frozen=True)
class Shelf(Generic[T]):
    """The place in a journal for the outcomes of function(0), function(1), ... Without a journal it keeps nothing."""

    journal: Journal | None
    label: Callable[[int], Label]
    is_final: Callable[[T], bool]  # a second try would give the same
    decode: Callable[[bytes], T]

    def get(self, index: int) -> T | None:
        content = self.journal.take(self.label(index)) if self.journal else None
        if content is None:
            return None
        try:
            return self.decode(content)
        except (msgspec.DecodeError, ValueError, TypeError, RecursionError):  # lmmcli did not write it
            return None

    def put(self, index: int, outcome: T) -> None:
        if self.journal and self.is_final(outcome):
            with suppress(UnicodeEncodeError):  # a message may quote a file's name that is no valid text
                self.journal.append(self.label(index), _encode(outcome))


def result_shelf(journal: Journal | None) -> Shelf[Result]:
    return Shelf(
        journal,
        label=lambda index: Label("result", str(index)),
        is_final=lambda result: not result.was_cut_short,
        decode=lambda content: Result(*_decode(content, _RESULT_FIELDS)),
    )


def replicate_shelf(journal: Journal | None, name: str, kind: str) -> Shelf[Any]:
    """Return the shelf that keeps the outcomes of simulated data sets.

    `name` tells this series of simulated data sets from the run's others, and `kind` says what one outcome is.
    """
    return Shelf(
        journal,
        label=lambda index: Label(kind, f"{name} {index}"),
        is_final=lambda values: isinstance(values, np.ndarray),
        decode=lambda content: _decode(content, Array),
    )


def picture_shelf(journal: Journal | None, paths: Sequence[str]) -> Shelf[bytes | str]:
    """Return the shelf that keeps the pictures. Text stands for a plot that could not be drawn."""
    return Shelf(
        journal,
        label=lambda index: Label("plot", paths[index]),
        is_final=lambda content: isinstance(content, bytes),
        decode=lambda content: _decode(content, bytes),
    )


def _encode(value: object) -> bytes:
    return msgspec.msgpack.encode(value, enc_hook=_pack_numpy)


def _decode(content: bytes, kind: Any) -> Any:
    return msgspec.msgpack.decode(content, type=kind, ext_hook=_unpack_array, dec_hook=lambda _, value: value)


def _pack_numpy(value: Any) -> Any:
    if isinstance(value, np.generic):
        return value.item()
    if not isinstance(value, np.ndarray):
        raise TypeError(f"the journal cannot hold a {type(value).__name__}")
    if value.dtype.hasobject:
        return msgspec.msgpack.Ext(_ARRAY, _encode((_OBJECTS, value.shape, value.ravel().tolist())))
    return msgspec.msgpack.Ext(_ARRAY, _encode((value.dtype.str, value.shape, value.tobytes())))


def _unpack_array(code: int, content: memoryview) -> Array:
    dtype, shape, values = msgspec.msgpack.decode(content, type=tuple[str, list[int], Any])
    if dtype == _OBJECTS:
        return np.fromiter(values, object).reshape(shape)
    return np.frombuffer(values, dtype).reshape(shape).copy()  # numpy refuses to make objects from bytes
