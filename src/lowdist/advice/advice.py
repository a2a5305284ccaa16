"""`Advice`: the options with their figures, and which to take."""

from dataclasses import dataclass

from lowdist.advice.choice import Choices
from lowdist.advice.option import Option


@dataclass(frozen=True)
class Advice:
    options: tuple[Option, ...]
    choices: Choices

    def __str__(self) -> str:
        lines = [f"{o.name:36} {o.row_bytes:8.1f} {o.recall.value:6.3f} {o.eps:9.3g}" for o in self.options]
        return "\n".join([*lines, *(str(option.command) for option in self.choices if option)])
