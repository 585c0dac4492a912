"""The format of a saved file: a JSON header and float64 arrays, under a checksum.

``docs/storage.md`` describes it. A database's snapshots are in the same format.
"""

import hashlib
import json
import math
import os
import stat
import struct
from typing import BinaryIO, TypeAlias

import numpy as np

from pymc_arc import limits
from pymc_arc.records.labels import Json

VERSION = 3
_MAGIC = b"PYMC-ARC"
_PREFIX = struct.Struct("<8sIQQ")  # The magic, the version, and the header's and arrays' bytes.
_DIGEST = hashlib.sha256().digest_size  # The checksum's bytes.

Header: TypeAlias = dict[str, Json]
Arrays: TypeAlias = dict[str, np.ndarray]


def pack(header: Header, arrays: Arrays) -> list[bytes]:
    """Return the bytes of a file, in pieces. The last piece is the checksum."""
    blocks = [np.asarray(x, dtype="<f8").tobytes() for x in arrays.values()]
    text = json.dumps(header | {"arrays": {name: x.shape for name, x in arrays.items()}}).encode()
    parts = [_PREFIX.pack(_MAGIC, VERSION, len(text), sum(map(len, blocks))), text, *blocks]
    digest = hashlib.sha256()
    for part in parts:
        digest.update(part)
    return [*parts, digest.digest()]


def checksum_of(path: str) -> bytes | None:
    """Return the checksum that a file ends with, unverified, or None if there is no file."""
    if not os.path.isfile(path):
        return None
    with open(path, "rb") as file:
        file.seek(max(0, os.fstat(file.fileno()).st_size - _DIGEST))
        return file.read()


def read(path: str | os.PathLike[str]) -> tuple[Header, Arrays]:
    if not stat.S_ISREG(os.stat(path).st_mode):
        raise ValueError(f"{path} is not a file.")
    with open(path, "rb") as file:
        return unpack(file, os.fstat(file.fileno()).st_size, path)


def unpack(file: BinaryIO, size: int, source: object) -> tuple[Header, Arrays]:
    """Return the header and the arrays of an open file of ``size`` bytes, or refuse it.

    Sizes are checked against the file's own before anything is read or allocated for them. The
    header gains the ``version`` and the ``checksum``. Messages name the file as ``source``.
    """
    prefix = file.read(_PREFIX.size)
    if len(prefix) < _PREFIX.size or not prefix.startswith(_MAGIC):
        raise ValueError(f"{source} is not a saved bandit, or its start is damaged.")
    _, version, text_size, array_size = _PREFIX.unpack(prefix)
    if version > VERSION:
        raise ValueError(
            f"{source} has format version {version}, newer than this release's {VERSION}. "
            "Upgrade pymc_arc. If no such version exists, the file is damaged."
        )
    if (
        _PREFIX.size + text_size + array_size + _DIGEST != size
        or text_size > limits.FILE_HEADER_BYTES
    ):
        raise ValueError(f"{source} is damaged: it is not of the length that it states.")
    text, data, digest = file.read(text_size), file.read(array_size), file.read()
    if version < 1 or hashlib.sha256(prefix + text + data).digest() != digest:
        raise ValueError(f"{source} is damaged: its checksum does not match.")
    try:
        header = json.loads(text) | {"version": version, "checksum": digest}
        return header, _arrays(header.pop("arrays"), data)
    except (ValueError, KeyError, TypeError, AttributeError, RecursionError) as error:
        raise ValueError(f"{source} is damaged: {error}.") from None


def _arrays(shapes: dict[str, list[int]], data: bytes) -> Arrays:
    arrays, offset = {}, 0
    for name, shape in shapes.items():
        require(all(type(n) is int and n >= 0 for n in shape), "an array's shape is invalid")
        count = math.prod(shape)
        require(offset + 8 * count <= len(data), "an array is larger than the file")
        arrays[name] = np.frombuffer(data, "<f8", count, offset).astype(float).reshape(shape)
        offset += 8 * count
    return arrays


def require(holds: object, complaint: str) -> None:
    """Refuse stored contents with a ``complaint``, which ``saved.blaming`` makes a sentence of."""
    if not holds:
        raise ValueError(complaint)
