"""Vectors and lists in R's own serialization (R Internals, section 1.8: version 2, native binary).

R reads and writes it in compiled code, and every number crosses to the bit.
"""

import functools
import struct
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from typing import Any

import numpy as np

_SYMBOL, _PAIR, _CHARS, _LOGICAL, _INTEGER, _DOUBLE = 1, 2, 9, 10, 13, 14
_STRINGS, _LIST, _RAW, _NULL, _REFERENCE = 16, 19, 24, 254, 255
_IS_OBJECT, _HAS_ATTRIBUTES, _HAS_TAG, _LATIN_1, _UTF_8 = 1 << 8, 1 << 9, 1 << 10, 1 << 14, 1 << 15
NA_INTEGER = -(2**31)
NA_REAL = np.uint64(0x7FF80000000007A2).view(np.float64)  # the NaN whose low word is 1954
_HEADER = b"B\n" + struct.pack("=3i", 2, 0x040000, 0x020300)
_int, _pair = struct.Struct("=i"), struct.Struct("=2i")
_END = _int.pack(_NULL)
_TYPES: dict[int, np.dtype[Any]] = {
    _LOGICAL: np.dtype("=i4"),
    _INTEGER: np.dtype("=i4"),
    _DOUBLE: np.dtype("=f8"),
}
_KINDS = {
    letter: (kind, _TYPES[kind])
    for letter, kind in {"b": _LOGICAL, "i": _INTEGER, "u": _INTEGER, "f": _DOUBLE}.items()
}

Write = Callable[[bytes], object]


@dataclass(slots=True, eq=False)
class Vector:
    """An R vector: an array of numbers, bytes, or a list of strings (None is NA) or of anything."""

    values: Any
    attributes: Mapping[str, Any] = field(default_factory=dict)
    is_list: bool = False
    is_logical: bool = False  # the values are then 0, 1 and NA_INTEGER

    def attribute(self, name: str) -> Any:
        """An attribute's values, or None."""
        return self.attributes[name].values if name in self.attributes else None

    def fields(self) -> dict[str, Any]:
        """The items of a named list."""
        return dict(zip(self.attribute("names") or (), self.values, strict=True))


def strings(values: Any) -> Vector:
    return Vector(list(values))


def encode(value: Any, write: Write) -> None:
    """None, a Vector, a number, a string, an array, `encoded` bytes, or a list or dict of such."""
    write(_HEADER)
    _write(value, write)


def encoded(value: Any) -> bytes:
    """A value's share of a message, which can stand in its place."""
    parts: list[bytes] = []
    _write(value, parts.append)
    return b"".join(parts)


def decode(data: bytes) -> Any:
    """None or a Vector."""
    return _Reader(data).item()


def _write(value: Any, write: Write, flags: int = 0) -> None:
    if isinstance(value, np.ndarray):
        kind, dtype = _KINDS[value.dtype.kind]
        write(_pair.pack(kind | flags, value.size))
        write(np.asarray(value, dtype).tobytes("F"))
    elif value is None or isinstance(value, bytes):
        write(value or _END)
    elif isinstance(value, str):
        write(_strings((value,), flags))
    elif isinstance(value, (list, tuple)):
        write(_pair.pack(_LIST | flags, len(value)))
        for item in value:
            _write(item, write)
    elif isinstance(value, dict):
        _write(list(value.values()), write, _HAS_ATTRIBUTES)
        write(_tag("names") + _strings(tuple(value), 0) + _END)
    elif isinstance(value, Vector):
        values, attributes = value.values, value.attributes
        flags = _HAS_ATTRIBUTES * bool(attributes) | _IS_OBJECT * ("class" in attributes)
        if value.is_list or isinstance(values, np.ndarray):
            _write(values, write, flags)
        else:
            write(_strings(tuple(values), flags))
        for name, attribute in attributes.items():
            write(_tag(name))
            _write(attribute, write)
        if attributes:
            write(_END)
    else:
        _write(np.array(value, ndmin=1), write)


# Every call of a function repeats the same names.
@functools.lru_cache(maxsize=256)
def _strings(texts: tuple[str, ...], flags: int) -> bytes:
    return _pair.pack(_STRINGS | flags, len(texts)) + b"".join(map(_chars, texts))


@functools.cache
def _tag(attribute: str) -> bytes:
    return _pair.pack(_PAIR | _HAS_TAG, _SYMBOL) + _chars(attribute)


def _chars(text: str) -> bytes:
    # R's strings cannot hold a NUL.
    data = text.replace("\0", r"\x00").encode(errors="backslashreplace")
    return _pair.pack(_CHARS | _UTF_8, len(data)) + data


class _Reader:
    def __init__(self, data: bytes) -> None:
        self._data, self._at = data, len(_HEADER)
        self._symbols: list[str | None] = []

    def item(self) -> Vector | None:
        data = self._data
        if (flags := self._int()) == _NULL:
            return None
        kind, size = flags & 0xFF, self._int()
        values: Any
        if kind == _LIST:
            values = [self.item() for _ in range(size)]
        elif kind == _STRINGS:
            values = [self._chars() for _ in range(size)]
        elif kind == _RAW:
            values = self._take(size)
        else:
            values = np.frombuffer(data, _TYPES[kind], size, self._at)
            self._at += values.nbytes
        attributes: dict[Any, Any] = {}
        while flags & _HAS_ATTRIBUTES and self._int() != _NULL:
            name = self._symbol()
            attributes[name] = self.item()
        return Vector(values, attributes, kind == _LIST, kind == _LOGICAL)

    def _symbol(self) -> str | None:
        if (flags := self._int()) & 0xFF == _REFERENCE:
            return self._symbols[(flags >> 8) - 1]
        self._symbols.append(self._chars())
        return self._symbols[-1]

    def _chars(self) -> str | None:
        flags, size = _pair.unpack_from(self._data, self._at)
        self._at += _pair.size
        encoding = "latin-1" if flags & _LATIN_1 else "utf-8"
        return None if size < 0 else self._take(size).decode(encoding, "backslashreplace")

    def _int(self) -> int:
        self._at += 4
        return _int.unpack_from(self._data, self._at - 4)[0]

    def _take(self, size: int) -> bytes:
        self._at += size
        return self._data[self._at - size : self._at]
