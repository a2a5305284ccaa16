"""Atomic writes: a file is written under a temporary name and then renamed, so it is never seen half-written."""

import os
import secrets
import shutil
import threading
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager, suppress
from pathlib import Path
from typing import TypeAlias

from lowdist.runtime.errors import InputError
from lowdist.runtime.files.protection import check_not_an_input, find_enclosing_store

PathLike: TypeAlias = str | os.PathLike[str]

_locked = threading.local()  # Its attributes are the folders that this thread has locked.
_IN_USE_ON_WINDOWS = (5, 32, 1224)  # Access denied, sharing violation, and user-mapped file.


def check_destination(path: PathLike) -> Path:
    """Check that `path` can be written, and return it resolved. Call it before long work too, to fail early."""
    target = Path(os.path.realpath(path))
    if target.exists() and not target.is_file():
        raise InputError(f"Cannot write {path}: it is a folder or a device. Give a file name.")
    if not target.parent.is_dir():
        raise InputError(f"Cannot write {path}: the folder {Path(path).parent} does not exist.")
    if not os.access(target if target.exists() else target.parent, os.W_OK):
        raise InputError(f"Cannot write {path}: permission denied.")
    check_not_protected(path)
    return target


def check_not_protected(path: PathLike) -> None:
    """Refuse to write over data that was read, or into a Zarr array, which Dask may be about to read."""
    check_not_an_input(path)
    if store := find_enclosing_store(Path(os.path.realpath(path))):
        raise InputError(f"Cannot write {path}: it would change the Zarr store {store}. Give a name outside it.")


@contextmanager
def replacing(path: PathLike) -> Iterator[Path]:
    """Yield a temporary name beside `path`, and rename it to `path` if the block raises no error.

    The old file is never written to, so a memory map of it stays valid.
    """
    target = check_destination(path)
    temporary = target.with_name(f".{target.name[:40]}.{secrets.token_hex(4)}.partial")
    try:
        yield temporary
        with open(temporary, "rb+") as written:
            os.fsync(written.fileno())
        if target.exists():
            shutil.copymode(target, temporary)
        _rename(temporary, target, path)
        with suppress(OSError), _opened_folder(target.parent) as folder:  # Windows cannot open a folder.
            os.fsync(folder)  # Or a power cut could undo the renaming.
    except OSError as error:
        raise InputError(f"Cannot write {path}: {error.strerror or error}.") from error
    finally:
        temporary.unlink(missing_ok=True)


@contextmanager
def _opened_folder(path: PathLike) -> Iterator[int]:
    folder = os.open(path, os.O_RDONLY)
    try:
        yield folder
    finally:
        os.close(folder)


def _rename(temporary: Path, target: Path, path: PathLike) -> None:
    try:
        os.replace(temporary, target)
    except OSError as error:
        if getattr(error, "winerror", None) not in _IN_USE_ON_WINDOWS:
            raise
        raise InputError(
            f"Cannot write {path}: Windows refused to replace it, as it does while a file is open or memory-mapped. "
            "Close the programs that use it and delete other objects loaded from it, or give another name. "
            "The file is unchanged."
        ) from error


def check_source(path: PathLike) -> Path:
    source = Path(path)
    if source.is_dir():
        raise InputError(f"{path} is a folder, not a file.")
    if source.exists() and not source.is_file():
        raise InputError(f"{path} is a pipe or a device. Save its content to a file first.")
    try:
        with open(source, "rb") as file:
            if not file.read(1):
                raise InputError(f"{path} is empty.")
    except OSError as error:
        raise InputError(f"Cannot read {path}: {error.strerror}.") from error
    return source


@contextmanager
def exclusive_lock(path: PathLike) -> Iterator[None]:
    """Keep other threads and lowdist processes from changing a file, if the system has locks. Calls may be nested."""
    name, held = os.path.dirname(os.path.realpath(path)), vars(_locked)  # Lock the folder: the file may be replaced.
    with ExitStack() as stack:
        with suppress(ImportError, OSError):
            import fcntl

            if name not in held:
                fcntl.flock(folder := stack.enter_context(_opened_folder(name)), fcntl.LOCK_EX)
                stack.callback(fcntl.flock, folder, fcntl.LOCK_UN)  # A forked child would keep it past the closing.
                held[name] = True
                stack.callback(held.pop, name)
        yield
