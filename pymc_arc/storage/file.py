"""The saved file: a header and arrays under a checksum. ``docs/service.md`` describes it."""

import hashlib
import json
import math
import os
import stat
import struct
import uuid
from pathlib import Path
from typing import Any, TypeAlias

import numpy as np

from pymc_arc import limits

VERSION = 2
_MAGIC = b"PYMC-ARC"
_PREFIX = struct.Struct("<8sIQQ")  # The magic, the version, and the header's and arrays' bytes.
_DIGEST = hashlib.sha256().digest_size

Header: TypeAlias = dict[str, Any]
Arrays: TypeAlias = dict[str, np.ndarray]


def write(path: str | os.PathLike[str], header: Header, arrays: Arrays) -> None:
    """Write beside the target and then rename, so that a reader sees the old file or the new."""
    target = Path(os.path.realpath(path))
    blocks = [np.ascontiguousarray(x, dtype="<f8") for x in arrays.values()]
    text = json.dumps(header | {"arrays": {name: x.shape for name, x in arrays.items()}}).encode()
    prefix = _PREFIX.pack(_MAGIC, VERSION, len(text), sum(x.nbytes for x in blocks))
    digest, scratch = hashlib.sha256(), target.with_name(f".{target.name}.{uuid.uuid4().hex}.tmp")
    try:
        with open(scratch, "xb") as file:
            for part in [prefix, text, *(x.tobytes() for x in blocks)]:
                digest.update(part)
                file.write(part)
            file.write(digest.digest())
            file.flush()
            os.fsync(file.fileno())
        if target.exists():
            scratch.chmod(stat.S_IMODE(target.stat().st_mode))
        os.replace(scratch, target)
    finally:
        scratch.unlink(missing_ok=True)


def read(path: str | os.PathLike[str]) -> tuple[Header, Arrays]:
    """Sizes are checked against the file's own before anything is read or allocated for them."""
    if not stat.S_ISREG(os.stat(path).st_mode):
        raise ValueError(f"{path} is not a file.")
    with open(path, "rb") as file:
        prefix = file.read(_PREFIX.size)
        if len(prefix) < _PREFIX.size or not prefix.startswith(_MAGIC):
            raise ValueError(f"{path} is not a saved bandit, or its start is damaged.")
        _, version, text_size, array_size = _PREFIX.unpack(prefix)
        if version > VERSION:
            raise ValueError(
                f"{path} has format version {version}, newer than this release's {VERSION}. "
                "Upgrade pymc_arc. If no such version exists, the file is damaged."
            )
        expected = _PREFIX.size + text_size + array_size + _DIGEST
        if expected != os.fstat(file.fileno()).st_size or text_size > limits.FILE_HEADER_BYTES:
            raise ValueError(f"{path} is damaged: it is not of the length that it states.")
        text, data, digest = file.read(text_size), file.read(array_size), file.read()
    if version < 1 or hashlib.sha256(prefix + text + data).digest() != digest:
        raise ValueError(f"{path} is damaged: its checksum does not match.")
    try:
        header, arrays, offset = json.loads(text), {}, 0
        for name, shape in header["arrays"].items():
            require(all(type(n) is int and n >= 0 for n in shape), "an array's shape is invalid")
            count = math.prod(shape)
            require(offset + 8 * count <= array_size, "an array is larger than the file")
            arrays[name] = np.frombuffer(data, "<f8", count, offset).astype(float).reshape(shape)
            offset += 8 * count
    except (ValueError, KeyError, TypeError, AttributeError, RecursionError) as error:
        raise ValueError(f"{path} is damaged: {error}.") from None
    return header | {"version": version}, arrays


def require(holds: Any, complaint: str) -> None:
    if not holds:
        raise ValueError(complaint)
