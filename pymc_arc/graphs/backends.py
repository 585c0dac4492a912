"""Set the conditions under which PyTensor compiles, and warn when it cannot."""

import atexit
import importlib
import shutil
import tempfile
import textwrap
from collections.abc import Iterator
from contextlib import AbstractContextManager, contextmanager, suppress
from pathlib import Path

from numba.core.errors import NumbaWarning
from pytensor import config

from pymc_arc.errors import warn
from pymc_arc.graphs.isolation import ignoring, settings

_ABOUT_SPEED = "Numba |PyTensor could not link to a BLAS"  # How those warnings of PyTensor begin.
_LONGEST_CAUSE = 1000  # Characters of an error that are quoted. Numba's run to pages.
_REPORTED: set[str] = set()  # The causes of failure that have been warned of.


def uncompiled() -> AbstractContextManager[None]:
    """Within this, PyTensor functions run in Python, as ``compile_kwargs`` would not ensure."""
    return settings(mode="FAST_COMPILE", cxx="")


@contextmanager
def compiling() -> Iterator[None]:
    """Within this, compiling needs no writable cache and gives no warnings about speed."""
    _load_numba_backend()
    changes = {} if _can_cache_c() else {"mode": "NUMBA", "cxx": ""}
    with settings(**changes), ignoring(NumbaWarning), ignoring(UserWarning, _ABOUT_SPEED):
        yield


def warn_of_failure(error: Exception) -> None:
    """Warn that compiled code cannot be used, once for each cause.

    A warning that a filter turns into an exception does not count as given.
    """
    cause = textwrap.shorten(f"{type(error).__name__}: {error}", _LONGEST_CAUSE)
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
    """Make a folder that is removed when the process exits."""
    folder = tempfile.mkdtemp(prefix="pymc_arc")
    atexit.register(shutil.rmtree, folder, ignore_errors=True)
    return Path(folder)


def _load_numba_backend() -> None:
    """Import PyTensor's Numba back end, with a temporary cache if its own cannot be written."""
    try:
        cache = importlib.import_module("pytensor.link.numba.cache")
    except OSError:  # The import makes the cache's folder.
        with settings(base_compiledir=_temporary_folder()):
            cache = importlib.import_module("pytensor.link.numba.cache")
    if not _is_writable(cache.NUMBA_CACHE_PATH):
        vars(cache)["NUMBA_CACHE_PATH"] = _temporary_folder()
    importlib.import_module("pytensor.link.numba.dispatch")


# Importing the back end adds warning filters. If that came later, they would overrule the user's.
with suppress(Exception):  # The first compilation meets the same error, and reports it.
    _load_numba_backend()
