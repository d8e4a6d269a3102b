"""A filter for those who own the loop."""

import collections
import contextlib
import functools
import json
import os
import threading
from collections.abc import Iterator, Mapping, Sequence
from typing import Any, TypeAlias

import numpy as np
import pandas as pd
import xarray as xr

from .dates import are_dates, are_spans, for_xarray, parsed_dates
from .errors import InputError
from .jobs import FILES, Ranks, with_stored_formulas
from .labels import unmasked
from .listener import Listener
from .native import engine
from .outline import axes_from
from .problem import Source
from .tracing import UNCORRECTED

VERDICTS = ("good", "doubtful", "lost")
MOST_TOLD = 3  # warnings of one kind, as in a run
LEVELS = [0.05, 0.25, 0.5, 0.75, 0.95]
Values: TypeAlias = Mapping[str, Any] | pd.Series | xr.DataArray


class Filter:
    """Takes in one time's values after another. `problem`, `comm` and the settings are as for `run`.

    There is no smoother. With `comm`, every rank must make the same calls.
    """

    def __init__(self, problem: Source, *, comm: Any = None, **settings: Any) -> None:
        ranks = self._ranks = Ranks(comm)
        self._busy = threading.Lock()
        self._remake = functools.partial(Filter, problem, comm=comm, **settings)
        self._told: collections.Counter[str] = collections.Counter()
        with FILES, ranks.scratch() as scratch:
            posed = ranks.pose(problem, None, settings, scratch)
            self._listener = Listener(ranks.is_root, False, posed.aliases)
            with ranks.failing_together(), self._listener.listening():
                self._online = engine.OnlineFilter(posed, ranks.handle, self._listener)
        self._outline = posed.outline
        _ = self._outline.known  # now, since the config's file may change
        layout = json.loads(self._online.layout())
        self._axes = {name: axes_from(axes) for name, axes in layout["states"].items()}
        self._inputs = {name: axes_from(axes) for name, axes in layout["inputs"].items()}

    def _packed(self, name: str, value: Any) -> str | bytes:
        held = None if isinstance(value, Mapping) else unmasked(value)
        if held is not None and held.ndim == 0 and isinstance(held[()], str):
            return str(held)
        if held is not None and name not in self._inputs and (are_dates(held) or are_spans(held)):
            value = np.nan  # the time column of a frame's row
        axes = self._inputs.get(name, [])
        try:
            numbers = self._outline.arranged(value, name, axes, allows_gaps=True).astype(float)
        except InputError:
            raise
        except (TypeError, ValueError):
            raise InputError(f"{name}: a value is a number, an array or a label, and not {value!r}") from None
        shape = tuple(axis.length for axis in axes)
        if (
            numbers.ndim > 1
            and len(shape) > 1
            and numbers.size == np.prod(shape)
            and numbers.shape[-len(shape) :] != shape
        ):
            raise InputError(f"{name}: it has the shape {numbers.shape}, and the model has {shape}; transpose it")
        return numbers.tobytes()

    @contextlib.contextmanager
    def _working(self) -> Iterator[None]:
        with self._busy, self._ranks.failing_together(), self._listener.listening():
            yield

    def _by_state(self, rows: Any, ending: str, *last: str) -> Iterator[tuple[str, Any]]:
        first = 0
        for name, axes in self._axes.items():
            shape = [axis.length for axis in axes]
            own = rows[first : (first := first + int(np.prod(shape)))]
            yield name + ending, ([*(axis.name for axis in axes), *last], own.reshape(shape + list(rows.shape[1:])))

    def _dataset(self, variables: dict[str, Any], **coordinates: Any) -> xr.Dataset:
        keys = {axis.name: axis.labels or axis.points for axes in self._axes.values() for axis in axes}
        time = for_xarray(np.asarray(self.time))
        return xr.Dataset(
            variables, {**{name: each for name, each in keys.items() if each}, **coordinates, "time": time}
        )

    @property
    def time(self) -> float | np.datetime64 | None:
        """The last time that was assimilated."""
        text = self._online.time()
        try:
            return None if text is None else float(text)
        except ValueError:
            return parsed_dates(text)[()]

    def assimilate(self, time: Any, values: Values | Sequence[Values] | pd.DataFrame = ()) -> xr.Dataset:
        """Moves on to a time, takes in the values, and returns the estimate there, named as by `run`.

        `values` has numbers, arrays or labels, under the names of observations and data columns. What is left out
        or NaN is missing. Several rows of one time are a list of those, or a data frame.
        """
        rows = values.to_dict("records") if isinstance(values, pd.DataFrame) else values
        rows = {rows.name: rows} if isinstance(rows, xr.DataArray) else rows
        listed = [rows] if isinstance(rows, Mapping | pd.Series) else rows
        given = [{str(name): self._packed(str(name), value) for name, value in row.items()} for row in listed]
        when = self._outline.time_text(time, "time")
        with self._working():
            found = self._online.assimilate(when, given)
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
        states = sum(int(np.prod([axis.length for axis in axes])) for axes in self._axes.values())
        rows = numbers.reshape(states + 1, -1)
        return self._dataset({**dict(self._by_state(rows[:-1], "", "particle")), "log_weight": ("particle", rows[-1])})

    def save(self, path: str | os.PathLike[str]) -> None:
        """Writes a checkpoint."""
        with FILES, self._working():
            self._online.save(os.fspath(path))

    def load(self, path: str | os.PathLike[str]) -> "Filter":
        """Goes on from a checkpoint of the same problem, and returns itself."""

        def resumed() -> Filter:
            target = self._remake() if UNCORRECTED.get() else self
            with FILES, target._working():
                target._online.load(os.fspath(path))
            return target

        loaded, _ = with_stored_formulas(resumed)
        self._online, self._listener = loaded._online, loaded._listener
        return self
