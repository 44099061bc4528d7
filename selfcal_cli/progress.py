"""Progress on stderr: a bar on a terminal, and in a log a line now and then."""

import shutil
import sys
import time
from collections.abc import Callable, Iterator
from contextlib import closing, contextmanager
from typing import Any

from tqdm import tqdm

FIRST_LINE, LONGEST_SILENCE = 2.0, 60.0  # seconds; the interval doubles from one to the other
BAR = "{percentage:3.0f}%|{bar}| {desc} [{elapsed}<{remaining}]"


def say(message: str) -> None:
    print(message, file=sys.stderr, flush=True)


def say_over_bar(message: str) -> None:
    """On a terminal, wipe any bar first. It is drawn again when it next moves."""
    say(f"\r\x1b[K{message}" if sys.stderr.isatty() else message)


@contextmanager
def progress(
    done: int, total: int, work: float, *, quiet: bool
) -> Iterator[Callable[[int, float], None]]:
    """Yields `advance(realizations, cost)`. The time left goes by the cost, `work` in all."""
    start, spent, log = time.monotonic(), 0.0, _LogPacer()
    in_log = not sys.stderr.isatty()
    bar = _bar(total=1.0, bar_format=BAR, disable=quiet or in_log)

    def advance(realizations: int, cost: float) -> None:
        nonlocal done, spent
        done, spent = done + realizations, spent + cost
        count = f"{done} / {total} realizations"
        bar.set_description_str(count, refresh=False)
        bar.update(min(spent / work, 1.0) - bar.n)
        if in_log and not quiet and (log.is_due() or done == total):
            left = (time.monotonic() - start) * max(work - spent, 0) / spent
            say(f"{count}, {tqdm.format_interval(left)} left")

    with bar:
        yield advance


@contextmanager
def stages(*, quiet: bool) -> Iterator["Stage"]:
    """Yields `stage("reading", done, total)`, or `stage("fitting")` where there is no count."""
    with closing(Stage(quiet)) as stage:
        yield stage


class Stage:
    """Shows what a long job is at. A job that ends within FIRST_LINE seconds shows nothing."""

    def __init__(self, quiet: bool) -> None:
        self._quiet, self._log = quiet, _LogPacer()
        self._shown_from = time.monotonic() + FIRST_LINE
        self._showing: tuple[str, float] | None = None
        self._bar: Any = None

    def __call__(self, name: str, done: float = 0, total: float = 0) -> None:
        if self._quiet:
            return
        done = min(done, total)
        if sys.stderr.isatty():
            self._draw(name, done, total)
        elif self._log.is_due():
            say(f"{name}, {done / total:.0%}" if total else name)

    def close(self) -> None:
        if self._bar is not None:
            self._bar.close()

    def _draw(self, name: str, done: float, total: float) -> None:
        if (name, total) != self._showing:
            self.close()
            self._showing = (name, total)
            self._bar = _bar(
                desc=name,
                initial=done,
                total=total or None,
                bar_format=BAR if total else "{desc}",
                delay=max(self._shown_from - time.monotonic(), 0),
                miniters=0,
            )
        self._bar.update(done - self._bar.n)


class _LogPacer:
    """Paces the lines of a log."""

    def __init__(self) -> None:
        self._last, self._interval = time.monotonic(), FIRST_LINE

    def is_due(self) -> bool:
        """Whether to write a line now. If so, the next is due after twice as long."""
        now = time.monotonic()
        if now - self._last < self._interval:
            return False
        self._last, self._interval = now, min(2 * self._interval, LONGEST_SILENCE)
        return True


def _bar(**options: Any) -> Any:
    columns, rows = shutil.get_terminal_size()  # tqdm draws nothing on a terminal of unknown size
    return tqdm(leave=False, ncols=columns - 1, nrows=rows, smoothing=0, **options)
