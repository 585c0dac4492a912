"""The conditions under which PyTensor compiles for us, and the warning for when it cannot."""

import atexit
import importlib
import shutil
import tempfile
import textwrap
from collections.abc import Iterator
from contextlib import AbstractContextManager, contextmanager, suppress
from pathlib import Path
from typing import Any

from numba.core.errors import NumbaWarning
from pytensor import config

from pymc_arc.errors import warn
from pymc_arc.graphs.isolation import ignoring, settings

_ABOUT_SPEED = "Numba |PyTensor could not link to a BLAS"  # How those warnings of PyTensor begin.
_REPORTED: set[str] = set()


def uncompiled() -> AbstractContextManager[None]:
    """Within this PyMC's own samplers run in Python, which ``compile_kwargs`` would not ensure."""
    return settings(mode="FAST_COMPILE", cxx="")


@contextmanager
def compiling() -> Iterator[None]:
    """Within this, compiling needs no writable cache and gives no warnings about speed."""
    _load_numba_backend()
    changes = {} if _can_cache_c() else {"mode": "NUMBA", "cxx": ""}
    with settings(**changes), ignoring(NumbaWarning), ignoring(UserWarning, _ABOUT_SPEED):
        yield


def warn_of_failure(error: Exception) -> None:
    """Warn once for each cause. A warning that a filter raises does not count as given."""
    cause = textwrap.shorten(f"{type(error).__name__}: {error}", 1000)
    if cause not in _REPORTED:
        warn(f"Compiled code cannot be used, so slower code runs instead. {cause}", RuntimeWarning)
        _REPORTED.add(cause)


def _is_writable(folder: Path) -> bool:
    try:
        with tempfile.TemporaryFile(dir=folder):
            return True
    except OSError:
        return False


def _can_cache_c() -> bool:
    try:
        return _is_writable(config.compiledir)
    except (OSError, ValueError):  # PyTensor makes the folder when it is first asked for it.
        return False


def _temporary_folder() -> Path:
    folder = tempfile.mkdtemp(prefix="pymc_arc")
    atexit.register(shutil.rmtree, folder, ignore_errors=True)
    return Path(folder)


def _load_numba_backend() -> None:
    """Import PyTensor's Numba back end, with a temporary cache if its own cannot be written."""
    try:
        cache: Any = importlib.import_module("pytensor.link.numba.cache")
    except OSError:  # The import makes the cache's folder.
        with settings(base_compiledir=_temporary_folder()):
            cache = importlib.import_module("pytensor.link.numba.cache")
    if not _is_writable(cache.NUMBA_CACHE_PATH):
        cache.NUMBA_CACHE_PATH = _temporary_folder()
    importlib.import_module("pytensor.link.numba.dispatch")


# That import adds warning filters, which must not come later and overrule the user's.
with suppress(Exception):  # The first compilation meets the same error, and reports it.
    _load_numba_backend()
