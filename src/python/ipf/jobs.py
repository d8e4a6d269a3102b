"""The commands, as functions."""

import contextlib
import os
import shutil
import tempfile
import threading
from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import xarray as xr

from . import results
from .errors import InputError, RunError
from .listener import Listener, warn
from .native import engine
from .problem import Data, Problem, Source
from .tracing import UNCORRECTED

FILES = threading.RLock()  # HDF5 serves one thread at a time
CHANGED = "because the setup has changed"
OLD_FORMULAS = (
    "this run has kept the formulas that it began with, in which %, //, sign or a sum of conditions can differ from "
    "numpy's; start a new run for the corrected ones"
)
Folder = str | os.PathLike[str] | None


class Ranks:
    """An mpi4py communicator, or this process alone."""

    def __init__(self, comm: Any) -> None:
        self.comm = comm if comm is not None and comm.size > 1 else None
        self.handle: int | None = self.comm.py2f() if self.comm else None
        self.is_root: bool = self.comm is None or self.comm.rank == 0

    def from_root(self, work: Any) -> Any:
        """A failure there is raised on every rank."""
        if self.comm is None:
            return work()
        try:
            outcome = work() if self.is_root else None
        except Exception as error:
            outcome = error
        outcome = self.comm.bcast(outcome)
        if isinstance(outcome, Exception):
            raise outcome
        return outcome

    @contextlib.contextmanager
    def failing_together(self) -> Iterator[None]:
        """An exception on one rank, as in its step or from Ctrl-C, becomes an error on the others."""
        failure = None
        try:
            yield
        except BaseException as error:
            failure = repr(error)
            raise
        finally:
            failures = [each for each in self.comm.allgather(failure) if each] if self.comm else []
        if failures:
            raise RunError(f"another rank failed, with {failures[0]}")

    @contextlib.contextmanager
    def scratch(self) -> Iterator[Path]:
        """With several ranks it is in the working directory, which other nodes are likelier to share."""
        place = "." if self.comm and os.access(".", os.W_OK) else None
        folder = Path(self.from_root(lambda: os.path.abspath(tempfile.mkdtemp(prefix=".ipf-", dir=place))))
        try:
            yield folder
        finally:
            if self.is_root and not any(folder.glob("out/failures/*")):  # a warning points to those
                shutil.rmtree(folder, ignore_errors=True)

    def pose(self, source: Source, data: Data, settings: Mapping[str, Any], scratch: Path) -> Problem:
        with self.failing_together():  # and no rank goes on before the files are written
            problem = Problem(source, data, settings, scratch, self.is_root)
        if self.comm and len(set(self.comm.allgather(problem.digest()))) > 1:
            raise InputError("comm: the ranks were given different problems, data or settings; give each the same")
        return problem


def with_stored_formulas(resume: Callable[[], Any]) -> tuple[Any, bool]:
    """If the checkpoint is refused, tries again with the formulas that an earlier release traced, and says so."""
    try:
        return resume(), False
    except InputError as error:
        if CHANGED not in str(error):
            raise
        refusal = error
    token = UNCORRECTED.set(True)
    try:
        result = resume()
    except InputError as error:
        raise (refusal if CHANGED in str(error) else error) from None
    finally:
        UNCORRECTED.reset(token)
    warn(OLD_FORMULAS)
    return result, True


@dataclass
class Job:
    command: str
    out: Folder = None
    comm: Any = None
    progress: bool | None = None
    overwrite: bool = False
    resume: bool = False
    until: Any = None
    repeats: int = 1

    def __call__(self, source: Source, data: Data, settings: Mapping[str, Any]) -> Any:
        if self.resume and self.out is None:
            raise InputError("resume=True needs `out`, the folder that holds the checkpoints")
        if not self.resume:
            return self.attempt(source, data, settings)
        result, is_old = with_stored_formulas(lambda: self.attempt(source, data, settings))
        if is_old:
            result.attrs["warnings"] = [*result.attrs.get("warnings", ()), OLD_FORMULAS]
        return result

    def attempt(self, source: Source, data: Data, settings: Mapping[str, Any]) -> Any:
        ranks = Ranks(self.comm)
        with FILES, ranks.scratch() as scratch:
            problem = ranks.pose(source, data, settings, scratch)
            folder = scratch / "out" if self.out is None else Path(self.out)
            listener = Listener(ranks.is_root, self.progress, problem.aliases)
            until = "" if self.until is None else problem.outline.time_text(self.until, "until")
            flags = (self.resume, self.overwrite, until, self.repeats)
            with ranks.failing_together(), listener.listening():
                said = engine.job(self.command, problem, str(folder), *flags, ranks.handle, listener)
            if self.command == "check":
                return listener.reworded(said.decode(errors="replace"))
            result = ranks.from_root(lambda: results.open(folder))
            if "warnings" in result.attrs:
                result.attrs["warnings"] = list(map(listener.reworded, result.attrs["warnings"]))
            return result


def run(
    problem: Source,
    data: Data = None,
    *,
    out: Folder = None,
    comm: Any = None,
    overwrite: bool = False,
    resume: bool = False,
    until: Any = None,
    progress: bool | None = None,
    **settings: Any,
) -> xr.Dataset:
    """Filters the data. The result has `x_mean` and `x_sd` for each state x, and the summary in its `attrs`.

    `problem` is a config's path, a dict with a config's keys, or a `Model`. `data` takes the place of its data file.
    Other keywords are keys of [filter], such as `particles=5000`, or sections, such as `smoother={"lag": 3}`.
    `time="year"` names the data's time column.

    With `out`, the results and checkpoints are kept in that folder, and `resume` goes on from them. `until` ends the
    run early. `comm` is an mpi4py communicator, all of whose ranks must make the same call. `progress` turns the bar
    on or off; by default a terminal or a notebook gets one.
    """
    return Job("run", out, comm, progress, overwrite, resume, until)(problem, data, settings)


def simulate(
    problem: Source,
    data: Data = None,
    *,
    out: Folder = None,
    comm: Any = None,
    overwrite: bool = False,
    **settings: Any,
) -> xr.Dataset:
    """Runs the model once, and returns the true states with simulated observations. That can serve as `data`.

    The times are those of `simulate={"count": 100, "every": 0.5}`, or else of the data. The rest is as for `run`.
    """
    return Job("simulate", out, comm, None, overwrite)(problem, data, settings)


def twin(
    problem: Source,
    data: Data = None,
    *,
    repeats: int = 100,
    out: Folder = None,
    comm: Any = None,
    overwrite: bool = False,
    progress: bool | None = None,
    **settings: Any,
) -> xr.Dataset:
    """Simulates and filters many times. Returns the errors by time, with `rmse` and `coverage` in the `attrs`."""
    if repeats < 1:
        raise InputError(f"repeats is {repeats}; it must be at least 1")
    return Job("twin", out, comm, progress, overwrite, repeats=repeats)(problem, data, settings)


def fit(
    problem: Source,
    data: Data = None,
    *,
    out: Folder = None,
    comm: Any = None,
    overwrite: bool = False,
    resume: bool = False,
    progress: bool | None = None,
    **settings: Any,
) -> xr.Dataset:
    """Estimates the parameters that are named with their bounds, as in `fit={"rate": [0, 1]}`.

    The estimates are in `attrs["parameters"]`, and each parameter is a variable. With `"method": "metropolis"` in that
    dict, the variables are the chains after their warm-up, and ArviZ takes the dataset as it is.
    """
    return Job("fit", out, comm, progress, overwrite, resume)(problem, data, settings)


def bridge(
    problem: Source, *, out: Folder = None, comm: Any = None, overwrite: bool = False, **settings: Any
) -> xr.Dataset:
    """Samples weighted paths to a fixed end, given as `bridge={"until": 1, "end": {"x": 1}}`."""
    return Job("bridge", out, comm, None, overwrite)(problem, None, settings)


def check(problem: Source, data: Data = None, *, comm: Any = None, **settings: Any) -> str:
    """Returns what the problem and its data were understood to mean, and which method would be used."""
    return Job("check", comm=comm)(problem, data, settings)
