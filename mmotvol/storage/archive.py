"""The container of a model file: a zip of one JSON document and the .npy arrays that it names."""

import io
import json
import math
import zipfile
from typing import Any, BinaryIO

import numpy as np
from numpy.lib import format as npy

DOCUMENT = "model.json"
MAX_BYTES = 2_000_000_000
"""Of the file, and of its contents once unpacked. The largest lattice takes about a quarter of this."""
MAX_DOCUMENT_BYTES = 200_000_000
"""Parsed JSON takes several times its size in memory. This leaves 400 bytes a row at the limit on rows."""
MAX_MEMBERS = 100_000
"""A local vol has an array for each expiry and under a hundred others, and a file may hold 500 of them."""
_NPY_HEADER_BYTES = 256
"""Room for an array's header, which NumPy pads to 128 bytes for the shapes that occur."""
_PLAIN_KINDS = "biufcmMU"


class TooLargeError(ValueError):
    """An archive beyond the limits, which is neither written nor unpacked."""


class Writer:
    """Collects arrays while the document is being built."""

    def __init__(self) -> None:
        self.arrays: dict[str, np.ndarray] = {}

    def add(self, name: str, array: np.ndarray) -> str:
        """Keep an array, and return the name by which the document refers to it."""
        member = f"{name}.npy"
        self.arrays[member] = np.asarray(array, array.dtype.newbyteorder("<"), order="C")
        return member

    def write(self, file: BinaryIO, document: dict[str, Any]) -> None:
        """Equal contents give equal bytes: members carry no time stamp."""
        text = json.dumps(document, allow_nan=False, separators=(",", ":")).encode()
        sizes = [len(text), *(array.nbytes + _NPY_HEADER_BYTES for array in self.arrays.values())]
        _check_sizes(sizes, len(text))
        with zipfile.ZipFile(file, "w") as archive:
            archive.writestr(_member(DOCUMENT, compress=True), text)
            for name, array in self.arrays.items():
                with archive.open(_member(name, compress=array.dtype.kind != "f"), "w") as member:
                    npy.write_array(member, array, version=(1, 0), allow_pickle=False)


def _member(name: str, *, compress: bool) -> zipfile.ZipInfo:
    info = zipfile.ZipInfo(name)
    info.compress_type = zipfile.ZIP_DEFLATED if compress else zipfile.ZIP_STORED
    info.external_attr = 0o644 << 16
    return info


def _check_sizes(sizes: list[int], document: int) -> None:
    if len(sizes) > MAX_MEMBERS or sum(sizes) > MAX_BYTES or document > MAX_DOCUMENT_BYTES:
        raise TooLargeError(
            f"Its {len(sizes):,} members hold {sum(sizes):,} bytes, {document:,} of them in {DOCUMENT}; "
            f"the limits are {MAX_MEMBERS:,}, {MAX_BYTES:,} and {MAX_DOCUMENT_BYTES:,}."
        )


class Reader:
    """Unpacks members on demand. Each is checked against its CRC, and none can outgrow its stated size."""

    def __init__(self, archive: zipfile.ZipFile) -> None:
        _check_sizes([info.file_size for info in archive.infolist()], archive.getinfo(DOCUMENT).file_size)
        self._archive = archive
        self._unread = set(archive.namelist())

    def _bytes(self, name: str) -> bytes:
        if name not in self._unread:
            raise ValueError(f"the member {name!r} is missing, or is named twice")
        self._unread.remove(name)
        info = self._archive.getinfo(name)
        if info.compress_type not in (zipfile.ZIP_STORED, zipfile.ZIP_DEFLATED):
            raise ValueError(f"the member {name!r} has an unknown compression")
        with self._archive.open(info) as member:
            return member.read(info.file_size + 1)

    def document(self) -> Any:
        """The parsed JSON."""
        return json.loads(self._bytes(DOCUMENT))

    def array(self, name: str) -> np.ndarray:
        """A fresh array of plain numbers, times or text; never of Python objects."""
        data = self._bytes(name)
        stream = io.BytesIO(data)
        if npy.read_magic(stream) != (1, 0):
            raise ValueError(f"the member {name!r} is not in version 1.0 of the .npy format")
        shape, fortran, dtype = npy.read_array_header_1_0(stream)
        if dtype.kind not in _PLAIN_KINDS or not dtype.itemsize or fortran:
            raise ValueError(f"the member {name!r} is not a plain array in C order")
        if math.prod(shape) * dtype.itemsize != len(data) - stream.tell():
            raise ValueError(f"the member {name!r} does not have the size that it states")
        return np.frombuffer(data, dtype, offset=stream.tell()).reshape(shape).astype(dtype.newbyteorder("="))
