"""What a stream's reader left out or doubted: counted as it goes, and told once at the end."""

from lowdist.runtime.errors import InputError
from lowdist.runtime.notices import counted, note


class Tally:
    def __init__(self, name: str, skip_invalid: bool, unit: str = "line") -> None:
        self.name, self._skip_invalid, self._unit = name, skip_invalid, unit
        self._found: dict[str, tuple[int, int, str]] = {}

    def add(self, words: str, place: int, count: int = 1, detail: str = "") -> None:
        """`words` has {} for the count. `place` is that of the first."""
        before, first, detail = self._found.get(words, (0, place, detail))
        self._found[words] = before + count, first, detail

    def invalid(self, place: int, cause: str, count: int = 1) -> None:
        if not self._skip_invalid:
            where = f"line {place}" if self._unit == "line" else f"row {place} of the data"
            raise InputError(f"{self.name}, {where}: {cause}. To leave such {self._unit}s out, give --skip-invalid.")
        self.add("skipped {} as invalid", place, count, f": {cause}")

    def tell(self) -> None:
        for words, (count, first, detail) in self._found.items():
            note(f"{self.name}: {words.format(counted(count, self._unit))}, such as {self._unit} {first}{detail}.")
