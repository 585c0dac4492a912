"""The saved file: a header and arrays under a checksum. ``docs/service.md`` describes it."""

import errno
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
from functools import partial
from pathlib import Path
from typing import Any, BinaryIO, TypeAlias

import numpy as np

from pymc_arc import limits

VERSION = 3
_MAGIC = b"PYMC-ARC"
_PREFIX = struct.Struct("<8sIQQ")  # The magic, the version, and the header's and arrays' bytes.
_DIGEST = hashlib.sha256().digest_size
_ACL = "system.posix_acl_access"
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
    old = target.stat() if target.exists() else None
    if old and not (stat.S_ISREG(old.st_mode) or stat.S_ISDIR(old.st_mode)):
        raise ValueError(f"{target} is not a file, so it is left as it is.")
    scratch = target.with_name(f".{target.name}.{uuid.uuid4().hex}.tmp")
    try:
        with open(scratch, "xb", opener=partial(os.open, mode=0o600 if old else 0o666)) as file:
            if old:
                _copy_access(target, old, scratch)
            file.writelines(parts)
            file.flush()
            os.fsync(file.fileno())
        os.replace(scratch, target)
    finally:
        scratch.unlink(missing_ok=True)
    _sync_folder(target.parent)


def _copy_access(target: Path, old: os.stat_result, scratch: Path) -> None:
    """Give a new file the old one's owner and permissions, or less where that is not allowed."""
    for owner in (old.st_uid, -1) if hasattr(os, "chown") else ():
        with suppress(OSError):  # Only root may give a file away.
            os.chown(scratch, owner, old.st_gid)
            break
    if hasattr(os, "listxattr"):
        with suppress(OSError):  # Not every file system has access lists.
            if _ACL in os.listxattr(target):
                os.setxattr(scratch, _ACL, os.getxattr(target, _ACL))
            elif _ACL in os.listxattr(scratch):
                os.removexattr(scratch, _ACL)
    of_another_group = stat.S_IRWXG * (scratch.stat().st_gid != old.st_gid)
    scratch.chmod(stat.S_IMODE(old.st_mode) & ~of_another_group)


def _sync_folder(folder: Path) -> None:
    """A rename outlasts a power cut only once its folder is on the disk."""
    try:
        handle = os.open(folder, os.O_RDONLY)
    except PermissionError:  # Windows opens no folder, and elsewhere one may be closed to reading.
        return
    try:
        os.fsync(handle)
    except OSError as error:
        if error.errno not in (errno.EINVAL, errno.ENOTSUP):  # The file system has no such call.
            raise
    finally:
        os.close(handle)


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
