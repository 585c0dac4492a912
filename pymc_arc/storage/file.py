"""The saved file: a header and arrays under a checksum. ``docs/service.md`` describes it."""

import hashlib
import json
import math
import os
import re
import stat
import struct
import time
import uuid
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager, suppress
from pathlib import Path
from typing import Any, BinaryIO, TypeAlias

import numpy as np

from pymc_arc import limits

VERSION = 2
_MAGIC = b"PYMC-ARC"
_PREFIX = struct.Struct("<8sIQQ")  # The magic, the version, and the header's and arrays' bytes.
_DIGEST = hashlib.sha256().digest_size
_STALE = 3600  # With no lock, a temporary file that is so many seconds old has no writer left.

Header: TypeAlias = dict[str, Any]
Arrays: TypeAlias = dict[str, np.ndarray]


def pack(header: Header, arrays: Arrays) -> list[bytes]:
    """The parts of a file. The last is the checksum."""
    blocks = [np.asarray(x, dtype="<f8").tobytes() for x in arrays.values()]
    text = json.dumps(header | {"arrays": {name: x.shape for name, x in arrays.items()}}).encode()
    parts = [_PREFIX.pack(_MAGIC, VERSION, len(text), sum(map(len, blocks))), text, *blocks]
    digest = hashlib.sha256()
    for part in parts:
        digest.update(part)
    return [*parts, digest.digest()]


@contextmanager
def alone_in_folder(target: str) -> Iterator[None]:
    """Keep other saves out, and clear the temporary files of any that were killed."""
    folder, name = os.path.split(target)
    with ExitStack() as stack:
        newest = time.time() - _STALE
        with suppress(ImportError, OSError):  # Not every system can lock a folder.
            import fcntl

            stack.callback(os.close, handle := os.open(folder, os.O_RDONLY))
            fcntl.flock(handle, fcntl.LOCK_EX)
            stack.callback(fcntl.flock, handle, fcntl.LOCK_UN)  # Even if a child has the handle.
            newest = math.inf
        temporary = re.compile(rf"\.{re.escape(name)}\.[0-9a-f]{{32}}\.tmp")
        with suppress(OSError):
            for path in Path(folder).iterdir():
                if temporary.fullmatch(path.name) and path.stat().st_mtime < newest:
                    path.unlink()
        yield


def replace(path: str | os.PathLike[str], parts: list[bytes]) -> None:
    """Write beside the target and then rename, so that a reader sees the old file or the new."""
    target = Path(path)
    scratch = target.with_name(f".{target.name}.{uuid.uuid4().hex}.tmp")
    try:
        with open(scratch, "xb") as file:
            file.writelines(parts)
            file.flush()
            os.fsync(file.fileno())
        if target.exists():
            scratch.chmod(stat.S_IMODE(target.stat().st_mode))
        os.replace(scratch, target)
    finally:
        scratch.unlink(missing_ok=True)


def checksum_of(path: str) -> bytes | None:
    """The one that a file states, if there is a file."""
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


def unpack(file: BinaryIO, size: int, source: Any) -> tuple[Header, Arrays]:
    """Sizes are checked against the file's own before anything is read or allocated for them.

    The header gains the ``version`` and the ``checksum``.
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


def require(holds: Any, complaint: str) -> None:
    if not holds:
        raise ValueError(complaint)
