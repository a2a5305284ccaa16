"""Progress bars on a terminal. Short work shows none."""

import threading
import time
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Self

from rich.console import Console, RenderableType
from rich.progress import BarColumn, Progress, ProgressColumn, Task, TaskProgressColumn, TextColumn, TimeElapsedColumn
from rich.text import Text

from lowdist.cli.printing import printable
from lowdist.runtime.progress import Advance, rough_time

_PATIENCE = 0.5  # Seconds before a bar shows: less flickers, and more looks stuck.


class _Patient(Progress):
    def get_renderables(self) -> Iterator[RenderableType]:
        now = time.monotonic()
        yield self.make_tasks_table(task for task in self.tasks if now - task.fields["since"] > _PATIENCE)


class _TimeLeft(ProgressColumn):
    def render(self, task: Task) -> Text:
        seconds = task.time_remaining
        return Text(f"about {rough_time(seconds)} left" if seconds else "", style="progress.remaining")


class Bars:
    """The display runs only while there is a task, so that results never print through it."""

    def __init__(self) -> None:
        columns = (
            TextColumn("{task.description}", markup=False),
            BarColumn(20),
            TaskProgressColumn(),
            TimeElapsedColumn(),
            _TimeLeft(),
        )
        self._progress = _Patient(*columns, console=Console(stderr=True), transient=True, redirect_stdout=False)
        self._lock = threading.Lock()

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self._progress.live.stop()

    @contextmanager
    def task(self, description: str, total: float | None) -> Iterator[Advance]:
        with self._lock:
            self._progress.live.start()
            bar = self._progress.add_task(printable(description), total=total, since=time.monotonic())
        try:
            yield lambda amount: self._progress.advance(bar, amount)
        finally:
            with self._lock:
                self._progress.remove_task(bar)
                if not self._progress.tasks:
                    self._progress.live.stop()
