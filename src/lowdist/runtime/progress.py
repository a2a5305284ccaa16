"""Long work reports here. Unless a front has installed a display, very long work gives one note with its estimate."""

import threading
from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager, contextmanager, nullcontext
from contextvars import ContextVar
from time import monotonic
from typing import TypeAlias

from lowdist.runtime.notices import note

Advance: TypeAlias = Callable[[float], None]
Display: TypeAlias = Callable[[str, float | None], AbstractContextManager[Advance]]

# Seconds.
_LONG = 30.0  # Work that is expected to take less says nothing.
_WATCHED = 3.0  # Before a rate is believed. More is steadier, and leaves the user waiting for the note.
_NEARLY_DONE = 5.0


class _Forecast:
    """The rate is measured from the first report on, because the time before it may have gone on compiling."""

    def __init__(self, description: str, total: float) -> None:
        self._description, self._left, self._opened = description, total, monotonic()
        self._first: float | None = None
        self._done, self._said, self._lock = 0.0, False, threading.Lock()

    def advance(self, amount: float) -> None:
        with self._lock:
            now, self._left = monotonic(), self._left - amount
            if self._first is None:
                self._first = now
                return
            self._done, watched = self._done + amount, now - self._first
            # Threads end their first pieces together, which looks fast until as long again has passed.
            if self._said or not self._done or watched < max(_WATCHED, self._first - self._opened):
                return
            seconds = watched * self._left / self._done
            if seconds > _NEARLY_DONE and now - self._opened + seconds > _LONG:
                self._said = True
                note(f"{self._description}: about {rough_time(seconds)} to go, at the rate so far.")


def rough_time(seconds: float) -> str:
    """
    >>> rough_time(43), rough_time(200), rough_time(30_000)
    ('45 seconds', '3 minutes', '8 hours')
    """
    for unit, size in (("days", 86_400), ("hours", 3600), ("minutes", 60)):
        if seconds >= 2 * size:
            return f"{round(seconds / size):,} {unit}"
    return f"{5 * max(round(seconds / 5), 1)} seconds"


def _in_a_note(description: str, total: float | None) -> AbstractContextManager[Advance]:
    return nullcontext(_Forecast(description, total).advance if total else lambda amount: None)


_display: ContextVar[Display | None] = ContextVar("lowdist_display", default=_in_a_note)


def task(description: str, total: float | None = None) -> AbstractContextManager[Advance]:
    """Open a piece of work. The value takes the amount just done, and may be called from any thread."""
    display = _display.get()
    return display(description, total) if display else nullcontext(lambda amount: None)


@contextmanager
def shown_on(display: Display | None) -> Iterator[None]:
    """With None, the work in the block shows nothing."""
    token = _display.set(display)
    try:
        yield
    finally:
        _display.reset(token)
