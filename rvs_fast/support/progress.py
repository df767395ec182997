"""A progress display that short runs never pay for."""

import sys
import threading
from contextvars import ContextVar
from typing import Any, Self

PATIENCE = 1.0  # seconds before a display appears unasked
TICK = 0.5

_outermost: ContextVar["Progress | None"] = ContextVar("progress", default=None)


class Progress:
    """`wanted` None means: on a terminal, once the run has proved to be long.

    A thread keeps its clock going through a long step. One inside another reports to that.
    """

    def __init__(
        self, wanted: bool | None, label: str, unit: str | None = None, total: int | None = None
    ):
        on_terminal = wanted is None and sys.stderr is not None and sys.stderr.isatty()
        self.delay = 0.0 if wanted else PATIENCE if on_terminal else None
        shape = {"unit": unit, "total": total} if unit else {"bar_format": "{desc}: {elapsed}"}
        self.options: dict[str, Any] = {"desc": label, **shape}
        self.shown = self
        self.count, self.figures = 0, dict[str, str]()
        self.clock: threading.Thread | None = None

    def __enter__(self) -> Self:
        if self.delay is not None and (outer := _outermost.get()):
            self.shown = outer
        elif self.delay is not None:
            self.token, self.done = _outermost.set(self), threading.Event()
            self.clock = threading.Thread(target=self._show, daemon=True)
            self.clock.start()
        return self

    def __exit__(self, *_: object) -> None:
        if self.clock is not None:
            _outermost.reset(self.token)
            self.done.set()
            self.clock.join()

    def update(self, **figures: float) -> None:
        if self.delay is not None:
            self.shown.count += 1
            self.shown.figures = {name: f"{value:.8g}" for name, value in figures.items()}

    def _show(self) -> None:
        if self.delay and self.done.wait(self.delay):
            return
        from tqdm import tqdm

        with tqdm(initial=self.count, file=sys.stderr, **self.options) as bar:
            finished = False
            while not finished:
                finished, bar.n = self.done.wait(TICK), self.count
                bar.set_postfix(self.figures)
