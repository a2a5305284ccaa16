"""Searching for the least dimension at which something passes."""

from collections.abc import Callable


def search_dimension(passes: Callable[[int], bool], guess: int, most: int, precision: float) -> None:
    """Call `passes` until a pass and a failure are neighbours, or within the share `precision` of each other.

    Steps double away from `guess` and then halve, so a good guess needs few calls.
    """
    failed, passed = 0, most + 1
    dim, step = min(guess, most), max(1, guess // 24)
    while failed < dim < passed:
        if passes(dim):
            passed = dim
        else:
            failed = dim
        if passed <= most and passed - failed <= precision * passed:
            return
        middle = (failed + passed) // 2
        if passed > most:
            dim = min(dim + step, most)
        else:
            dim = max(dim - step, middle) if failed == 0 else middle
        step *= 2
