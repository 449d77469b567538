"""MATLAB's .mat files. SciPy reads them, but trusts their structure so far that a damaged one can crash Python."""

import io
import struct
import warnings
import zlib
from collections.abc import Iterator
from typing import Any

from meshdsl.base.limits import DATA_FILE_BYTES

_HEADER_BYTES = 128
# The format's numbers for the types of element, and for the classes of array.
_PLAIN_TYPES, _ARRAY, _COMPRESSED = {*range(1, 8), 9, 12, 13, 16, 17, 18}, 14, 15
_PLAIN_CLASSES, _SPARSE = range(4, 16), 5
_COMPLEX_FLAG = 0x800


def read_mat(data: bytes) -> dict[str, Any]:
    from scipy import io as matlab
    from scipy import sparse

    _check(memoryview(data)[_HEADER_BYTES:], "<" if data[126:128] == b"IM" else ">")
    with warnings.catch_warnings(action="ignore"):
        variables = {name: value for name, value in matlab.loadmat(io.BytesIO(data)).items() if name[:2] != "__"}
    for name, value in variables.items():
        if sparse.issparse(value):
            value.check_format()
            variables[name] = value.toarray()
    return variables


def _check(data: memoryview, order: str) -> None:
    """An array of numbers or text must hold just its flags, shape, name, any indices, and each of its parts."""
    for kind, body in _elements(data, order):
        if kind == _COMPRESSED:
            _check(memoryview(zlib.decompressobj().decompress(body, 4 * DATA_FILE_BYTES)), order)
        elif kind == _ARRAY and body:
            (flags,) = struct.unpack_from(f"{order}I", body, 8)
            are_plain = [inner in _PLAIN_TYPES for inner, _ in _elements(body, order)]
            expected = 4 + 2 * (flags % 256 == _SPARSE) + bool(flags & _COMPLEX_FLAG)
            if flags % 256 in _PLAIN_CLASSES and are_plain != [True] * expected:
                raise ValueError("an array lacks some of its parts")
            _check(body, order)


def _elements(data: memoryview, order: str) -> Iterator[tuple[int, memoryview]]:
    while len(data) >= 8:
        kind, size = struct.unpack_from(f"{order}II", data)
        kind, size, start = (kind % 2**16, kind >> 16, 4) if kind >> 16 else (kind, size, 8)  # four bytes share the tag
        yield kind, data[start : start + size]
        end = start + size
        data = data[end if kind == _COMPRESSED else end + -end % 8 :]
