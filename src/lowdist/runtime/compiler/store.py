"""Compiled kernels on disk: one checksummed file an entry, named by its key, so there is no index to go stale.

A file is `kernel-variant-key.kernel`. Entries that differ only in the key are versions of one another.
"""

import hashlib
import os
import secrets
import sys
from collections.abc import Iterator
from contextlib import suppress
from functools import cache
from pathlib import Path

import numba

from lowdist.runtime.notices import note

_SUFFIX = ".kernel"
_CHECKSUM_BYTES = 32
_VERSIONS_KEPT = 4  # More than one, as several installs may share a folder.
_MOST_BYTES = 256 << 20  # Renamed kernels and retired processors leave entries that nothing supersedes.

USED: set[Path] = set()  # The entries that this process read or wrote,
UNSAVED: list[str] = []  # and why it could not write the others.


@cache
def say_compiling() -> None:
    note("Compiling for this processor. That takes some seconds, on the first use of each feature only.")


def _user_cache() -> Path:
    """The folder that Numba uses for an install that cannot be written to."""
    home = Path(os.path.expanduser("~"))
    if sys.platform == "win32":
        return Path(os.environ.get("LOCALAPPDATA") or home / "AppData" / "Local", "numba", "Cache")
    if sys.platform == "darwin":
        return home / "Library" / "Caches" / "numba"
    return Path(os.environ.get("XDG_CACHE_HOME") or home / ".cache", "numba")


def folders() -> list[Path]:
    """Where entries are looked for, in order. They are written to the first folder that takes them."""
    usual = [
        Path(__file__).parents[2] / "__pycache__" / "kernels",
        _user_cache() / "lowdist",
    ]
    if not numba.config.CACHE_DIR:
        return usual
    chosen = Path(numba.config.CACHE_DIR, "lowdist")
    with suppress(OSError):
        chosen.mkdir(parents=True, exist_ok=True)
    return [chosen] if os.access(chosen, os.W_OK) else [chosen, *usual]


def _checksum(name: str, content: bytes) -> bytes:
    return hashlib.sha256(name.encode() + content).digest()  # With the name, so that no entry passes for another.


def stored(name: str) -> Iterator[bytes]:
    """Each whole copy of an entry. A damaged one is passed over, and `store` then replaces it."""
    for folder in folders():
        try:
            whole = (folder / (name + _SUFFIX)).read_bytes()
        except OSError:
            continue
        checksum, content = whole[:_CHECKSUM_BYTES], whole[_CHECKSUM_BYTES:]
        if checksum == _checksum(name, content):
            USED.add(folder / (name + _SUFFIX))
            yield content


def store(name: str, content: bytes) -> None:
    """Keep an entry if any folder has room. A power cut needs no fsync: the checksum shows what it lost."""
    causes = []
    for folder in folders():
        temporary = folder / f"{secrets.token_hex(8)}.partial"
        try:
            folder.mkdir(parents=True, exist_ok=True)
            temporary.write_bytes(_checksum(name, content) + content)
            os.replace(temporary, folder / (name + _SUFFIX))
        except OSError as error:
            causes.append(f"{folder}: {error.strerror}")
            continue
        finally:
            with suppress(OSError):
                temporary.unlink()
        USED.add(folder / (name + _SUFFIX))
        return _prune(folder, name)
    UNSAVED.append(causes[0])


def _prune(folder: Path, newest: str) -> None:
    """Times decide only what is dropped, never what is run."""
    entries = []
    for file in folder.iterdir():
        if file.suffix in (_SUFFIX, ".partial") and file.stem != newest:
            with suppress(OSError):  # Another process prunes too.
                status = file.stat()
                entries.append((status.st_mtime_ns, status.st_size, file))
    variant = newest.rpartition("-")[0]
    versions, total = 1, 0
    for _, size, file in sorted(entries, reverse=True):
        is_version = file.stem.rpartition("-")[0] == variant
        versions += is_version
        if (is_version and versions > _VERSIONS_KEPT) or total + size > _MOST_BYTES:
            with suppress(OSError):
                file.unlink()
        else:
            total += size
