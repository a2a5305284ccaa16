"""The command that applies an option to the user's file."""

import shlex
from typing import NamedTuple


class Source(NamedTuple):
    path: str = "vectors.npy"

    def command(self, arguments: tuple[str, ...]) -> str | None:
        return shlex.join(["lowdist", arguments[0], self.path, *arguments[1:]]) if arguments else None
