"""Replace a file so that a crash, a power cut or a second writer leaves a whole one."""

import errno
import math
import os
import re
import stat
import time
import uuid
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager, suppress
from functools import partial
from pathlib import Path

_ACL = "system.posix_acl_access"  # The extended attribute that has a file's access list on Linux.
# Where a folder cannot be locked, a temporary file of so many seconds is taken to have no writer
# left. It is a round number, far longer than a save takes.
_STALE = 3600


@contextmanager
def alone_in_folder(target: str) -> Iterator[None]:
    """Keep other saves out of a file's folder, and clear what killed saves of it have left."""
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
    """Sync a folder, since only then does a rename in it outlast a power cut."""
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
