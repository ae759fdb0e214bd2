"""The terminal: notes, the progress bar and signals. Nothing from a user's file reaches it unescaped."""

import math
import shutil
import signal
import sys
import threading
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from time import perf_counter
from typing import Any

from .._result import Progress

_QUIET_SECONDS = 0.3
#: Reading may take this long under any limit, so that a small file always gets a point.
_LEAST_READING_SECONDS = 2.0


class ReadingTimedOut(BaseException):
    """Like Ctrl-C, it passes through whatever a reader catches."""


def printable(text: str) -> str:
    return text if text.isprintable() else "".join(c if c.isprintable() else repr(c)[1:-1] for c in text)


class Terminal:
    def __init__(self) -> None:
        self.interrupted = False
        self._solving, self._drawn, self._is_late = False, False, False
        self._next_draw = math.inf
        self._noted: set[str] = set()

    def say(self, *lines: str) -> None:
        self.write("".join(printable(line) + "\n" for line in lines))

    def write(self, text: str) -> None:
        self._clear()
        encoding = sys.stdout.encoding or "utf-8"
        sys.stdout.write(text.encode(encoding, errors="backslashreplace").decode(encoding))
        sys.stdout.flush()

    def note(self, message: str) -> None:
        if message not in self._noted:
            self._noted.add(message)
            self._error_line(f"note: {message}")

    def fail(self, message: str) -> None:
        self._error_line(f"gcg-gpu: error: {message}")

    def _error_line(self, line: str) -> None:
        self._clear()
        with suppress(OSError):
            print(printable(line), file=sys.stderr, flush=True)

    @contextmanager
    def reading(self, deadline: float = math.inf) -> Iterator[None]:
        """A signal ends it at the deadline, even if it waits for a pipe."""
        self._start_bar()
        seconds = max(deadline - perf_counter(), _LEAST_READING_SECONDS)
        timer = threading.Timer(min(seconds, threading.TIMEOUT_MAX), self._time_out)
        timer.daemon = True
        if seconds < math.inf and threading.current_thread() is threading.main_thread():
            timer.start()
        try:
            yield
        finally:
            timer.cancel()

    def _time_out(self) -> None:
        self._is_late = True
        if hasattr(signal, "pthread_kill"):
            signal.pthread_kill(threading.main_thread().ident or 0, signal.SIGINT)
        else:
            signal.raise_signal(signal.SIGINT)

    def start_solving(self) -> None:
        """From here on a first Ctrl-C or SIGTERM ends the solve with its best point; a second one aborts."""
        self._solving = True
        self._start_bar()

    def _start_bar(self) -> None:
        if sys.stderr.isatty():
            self._next_draw = perf_counter() + _QUIET_SECONDS

    def bar(self, label: str, share: float) -> None:
        if perf_counter() < self._next_draw:
            return
        self._next_draw, self._drawn = perf_counter() + 0.1, True
        width = max(5, min(30, shutil.get_terminal_size().columns - len(label) - 10))
        filled = round(width * share)
        print(
            f"\r{label} [{'#' * filled}{'.' * (width - filled)}] {share:4.0%}\x1b[K",
            end="",
            file=sys.stderr,
            flush=True,
        )

    def solve_bar(self, progress: Progress, tol: float) -> None:
        """Digits reached, of those asked for."""
        error = progress.gap / progress.objective if progress.gap and progress.objective else progress.optimality
        self.bar("solving", min(1, max(0, math.log(max(error, 1e-300)) / math.log(min(max(tol, 1e-16), 0.5)))))

    def _clear(self) -> None:
        if self._drawn:
            self._drawn = False
            print("\r\x1b[K", end="", file=sys.stderr, flush=True)

    @contextmanager
    def catching_signals(self) -> Iterator[None]:
        def handle(number: int, frame: Any) -> None:
            if self._is_late:
                raise ReadingTimedOut
            if self.interrupted or not self._solving:
                raise KeyboardInterrupt
            self.interrupted = True

        numbers = (signal.SIGINT, signal.SIGTERM) if threading.current_thread() is threading.main_thread() else ()
        previous = {number: signal.signal(number, handle) for number in numbers}
        try:
            yield
        finally:
            for number, handler in previous.items():
                signal.signal(number, handler)
