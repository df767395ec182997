"""A progress display that short runs never pay for."""

import sys
from time import perf_counter
from typing import Any, Self

PATIENCE = 2.0  # seconds before a display appears unasked


class Progress:
    """`wanted` None means: on a terminal, once the run has proved to be long."""

    def __init__(
        self, wanted: bool | None, label: str, unit: str, total: int | None = None
    ) -> None:
        on_terminal = wanted is None and sys.stderr is not None and sys.stderr.isatty()
        self.due = perf_counter() + (0.0 if wanted else PATIENCE if on_terminal else float("inf"))
        self.options: dict[str, Any] = {"desc": label, "unit": unit, "total": total}
        self.count = 0
        self.bar: Any = None

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        if self.bar is not None:
            self.bar.close()

    def update(self, **figures: float) -> None:
        if self.bar is None and perf_counter() >= self.due:
            from tqdm import tqdm

            self.bar = tqdm(initial=self.count, file=sys.stderr, **self.options)
        self.count += 1
        if self.bar is not None:
            self.bar.set_postfix({k: f"{v:.8g}" for k, v in figures.items()}, refresh=False)
            self.bar.update()
