"""All that `advise` found, as plain data."""

from typing import NamedTuple

from lowdist.advice.choice import Choices, Goal
from lowdist.advice.option import Option


class Findings(NamedTuple):
    options: tuple[Option, ...]
    choices: Choices
    goal: Goal
    left_out: dict[str, str]  # The reason, by the option's name.
    width: int
    row_bytes: float  # Of the input.
    queries: int
    pairs: int  # Checked, for each option.
    k: int
    distance: str
    seed: int
    has_faiss: bool
