"""A filter for those who own the loop."""

import collections
import contextlib
import json
import os
import threading
from collections.abc import Iterator, Mapping, Sequence
from typing import Any, TypeAlias

import numpy as np
import pandas as pd
import xarray as xr

from .errors import InputError
from .jobs import FILES, Ranks
from .listener import Listener
from .native import engine
from .problem import Source, time_text

VERDICTS = ("good", "doubtful", "lost")
MOST_TOLD = 3  # warnings of one kind, as in a run
LEVELS = [0.05, 0.25, 0.5, 0.75, 0.95]
Values: TypeAlias = Mapping[str, Any] | pd.Series


def packed(name: str, value: Any) -> str | bytes:
    if isinstance(value, str):
        return value
    try:
        return np.ma.filled(
            np.ma.asarray(np.nan if value is None or value is pd.NA else value, float), np.nan
        ).tobytes()
    except (TypeError, ValueError):
        if isinstance(value, pd.Timestamp):  # the time column of a frame's row
            return np.float64("nan").tobytes()
        raise InputError(f"{name}: a value is a number, an array or a label, and not {value!r}") from None


class Filter:
    """Takes in one time's values after another. `problem`, `comm` and the settings are as for `run`.

    There is no smoother. With `comm`, every rank must make the same calls.
    """

    def __init__(self, problem: Source, *, comm: Any = None, **settings: Any) -> None:
        ranks = self._ranks = Ranks(comm)
        self._busy = threading.Lock()
        self._told: collections.Counter[str] = collections.Counter()
        with FILES, ranks.scratch() as scratch:
            posed = ranks.pose(problem, None, settings, scratch)
            self._listener = Listener(ranks.is_root, False, posed.aliases)
            with ranks.failing_together(), self._listener.listening():
                self._online = engine.OnlineFilter(posed, ranks.handle, self._listener)
        self._axes: dict[str, list[dict[str, Any]]] = json.loads(self._online.layout())

    @contextlib.contextmanager
    def _working(self) -> Iterator[None]:
        with self._busy, self._ranks.failing_together(), self._listener.listening():
            yield

    def _by_state(self, rows: Any, ending: str, *last: str) -> Iterator[tuple[str, Any]]:
        first = 0
        for name, axes in self._axes.items():
            shape = [axis["length"] for axis in axes]
            own = rows[first : (first := first + int(np.prod(shape)))]
            yield name + ending, ([*(axis["name"] for axis in axes), *last], own.reshape(shape + list(rows.shape[1:])))

    def _dataset(self, variables: dict[str, Any], **coordinates: Any) -> xr.Dataset:
        axes = {axis["name"]: axis["points"] for axes in self._axes.values() for axis in axes if axis["points"]}
        return xr.Dataset(variables, {**axes, **coordinates, "time": self.time})

    @property
    def time(self) -> float | np.datetime64 | None:
        """The last time that was assimilated."""
        text = self._online.time()
        try:
            return None if text is None else float(text)
        except ValueError:
            return np.datetime64(text, "ns")

    def assimilate(self, time: Any, values: Values | Sequence[Values] | pd.DataFrame = ()) -> xr.Dataset:
        """Moves on to a time, takes in the values, and returns the estimate there, named as by `run`.

        `values` has numbers, arrays or labels, under the names of observations and data columns. What is left out
        or NaN is missing. Several rows of one time are a list of those, or a data frame.
        """
        rows = values.to_dict("records") if isinstance(values, pd.DataFrame) else values
        listed = [rows] if isinstance(rows, Mapping | pd.Series) else rows
        given = [{str(name): packed(str(name), value) for name, value in row.items()} for row in listed]
        with self._working():
            found = self._online.assimilate(time_text(time), given)
            for kind, message, is_graver in found["concerns"]:
                self._told[kind] += 1
                if self._told[kind] <= MOST_TOLD or is_graver:
                    self._listener.warn(message)
        figures = {name: found[name] for name in ("ess", "log_likelihood", "log_likelihood_se")}
        variables = {**figures}
        for part in ("mean", "sd"):
            variables.update(self._by_state(np.frombuffer(found[part]).copy(), f"_{part}"))
        levels = {"quantile": LEVELS} if found["quantiles"] else {}
        if levels:
            quantiles = np.frombuffer(found["quantiles"]).reshape(-1, len(LEVELS)).copy()
            variables.update(self._by_state(quantiles, "_quantiles", "quantile"))
        warnings = [message for _, message, _ in found["concerns"]]
        return self._dataset(variables, **levels).assign_attrs(
            figures, trust=VERDICTS[found["trust"]], warnings=warnings
        )

    def ensemble(self) -> xr.Dataset:
        """This rank's particles: each state along `particle`, with its `log_weight`, which is not normalised."""
        with self._working():
            numbers = np.frombuffer(self._online.ensemble()).copy()
        states = sum(int(np.prod([axis["length"] for axis in axes])) for axes in self._axes.values())
        rows = numbers.reshape(states + 1, -1)
        return self._dataset({**dict(self._by_state(rows[:-1], "", "particle")), "log_weight": ("particle", rows[-1])})

    def save(self, path: str | os.PathLike[str]) -> None:
        """Writes a checkpoint."""
        with FILES, self._working():
            self._online.save(os.fspath(path))

    def load(self, path: str | os.PathLike[str]) -> "Filter":
        """Goes on from a checkpoint of the same problem, and returns itself."""
        with FILES, self._working():
            self._online.load(os.fspath(path))
        return self
