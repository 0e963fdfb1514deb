"""Signs of life during long work."""

import sys
import threading
import time
from typing import Self

from ..messages import Transcript

#: Seconds between updates on a terminal, and between lines in a log. Quicker work shows nothing.
TERMINAL_SECONDS, LOG_SECONDS = 1.0, 5.0


class Progress:
    """Shows the step in hand, the rounds of messages so far, and the time taken.

    No method knows how many rounds it will need, so there is no percentage. A thread does the
    showing, and the work needs only to set ``step`` and to record in ``transcript``.
    """

    def __init__(self, *, shown: bool) -> None:
        self.step = "starting"
        self.transcript = Transcript()
        self._shown = shown
        self._done = threading.Event()
        self._thread = threading.Thread(target=self._show, daemon=True)

    def __enter__(self) -> Self:
        self._thread.start()
        return self

    def __exit__(self, *exception: object) -> None:
        self._done.set()
        self._thread.join()

    def _show(self) -> None:
        """A terminal gets one line that is rewritten and then wiped. A log gets line after line."""
        start, line, terminal = time.monotonic(), "", sys.stderr.isatty()
        while self._shown and not self._done.wait(TERMINAL_SECONDS if terminal else LOG_SECONDS):
            rounds = self.transcript.rounds if self.step == "recovering" else 0
            doing = f"{self.step}, round {rounds}" if rounds else self.step
            line = f"mvcpr: {doing} ({time.monotonic() - start:.0f} s)".ljust(len(line) * terminal)
            print(line, end="\r" if terminal else "\n", file=sys.stderr, flush=True)
        if terminal and line:
            print(" " * len(line), end="\r", file=sys.stderr, flush=True)
