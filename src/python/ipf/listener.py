"""What the engine tells while it works becomes a progress bar, warnings and log records."""

import contextlib
import logging
import re
import sys
import warnings
from collections.abc import Iterator
from pathlib import Path
from types import TracebackType
from typing import Any

from tqdm import tqdm

from .errors import InputError, IpfWarning

LOG = logging.getLogger("ipf")


def warn(message: str) -> None:
    """Points to the user's own line, however deep in the package this is."""
    level, frame = 1, sys._getframe()
    while frame.f_back is not None and Path(frame.f_code.co_filename).parent == Path(__file__).parent:
        level, frame = level + 1, frame.f_back
    warnings.warn(message, IpfWarning, stacklevel=level)


class Listener:
    def __init__(self, speaks: bool, progress: bool | None, aliases: dict[str, str]) -> None:
        """`aliases` give the words for names that mean nothing to the user, such as those of temporary files."""
        is_watched = "ipykernel" in sys.modules or (sys.stderr is not None and sys.stderr.isatty())
        self.speaks, self.aliases = speaks, aliases
        self.shows_progress = speaks and (is_watched if progress is None else progress)
        self.bar: Any = None
        self.failure: BaseException | None = None

    def reworded(self, message: str) -> str:
        for name, alias in self.aliases.items():
            message = re.sub(re.escape(name) + r"(:\d+)?", alias, message)
        message = re.sub(r"the data:(\d+)", lambda line: f"the data, row {int(line[1]) - 2} (from 0)", message)
        return re.sub(r"--(overwrite|resume)\b", r"\1=True", re.sub(r"--out\b", "out", message.replace("--set: ", "")))

    def inform(self, message: str) -> None:
        if self.speaks:
            LOG.info(self.reworded(message))

    def warn(self, message: str) -> None:
        if self.speaks:
            warn(self.reworded(message))

    def progress(self, done: int, total: int, unit: str) -> None:
        if self.bar is None and self.shows_progress:
            self.bar = tqdm(initial=done, total=total or None, unit=f" {unit}", delay=0.5, leave=False, miniters=0)
        if self.bar is not None:
            self.bar.update(done - self.bar.n)

    def members(self, done: int, running: int, total: int) -> None:
        if self.bar is not None:
            self.bar.set_postfix_str(f"members: {done} of {total} done, {running} running", refresh=False)
            self.bar.update(0)

    def fail(self, error: BaseException, traceback: TracebackType | None) -> None:
        self.failure = self.failure or error.with_traceback(traceback)

    @contextlib.contextmanager
    def listening(self) -> Iterator[None]:
        """Round a call of the engine. What went wrong in Python meanwhile is the cause of any failure there."""
        try:
            yield
        except Exception as error:
            if self.failure is None:
                raise (InputError(self.reworded(str(error))) if isinstance(error, InputError) else error) from None
        finally:
            if self.bar is not None:
                self.bar.close()
            failure, self.failure, self.bar = self.failure, None, None
        if failure is not None:
            raise failure
