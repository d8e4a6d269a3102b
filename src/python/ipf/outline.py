"""A problem's clock and axes, and what they make of Python's objects: plain numbers in the model's order and unit."""

import functools
import json
import numbers
import re
from collections.abc import Iterable, Iterator, Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from .dates import Clock, are_dates, are_spans, date_text, starts_of
from .errors import InputError
from .labels import LABELLED, Axis, Dimension, Match, as_table, by_position, dimensions_of, unmasked, values_of
from .listener import Listener, warn
from .native import engine
from .toml import value_text

Array = Any
NO_FILE = "<the problem>"
SHAPING_KEYS = re.compile(
    r"time\.(start|unit)|grid\.\w+|(data|(state|forcing|event)\.[^.]+)\.(size|labels|grid|time|every)"
)
MOST_LISTED = 500_000  # a config's text has room for little more
WALL_CLOCK = Clock("second", 1, True)


def dotted(settings: Mapping[str, Any], section: str = "") -> Iterator[tuple[str, Any]]:
    for key, value in settings.items():
        if isinstance(value, Mapping) and not holds_arrays(section):
            yield from dotted(value, f"{section}{key}.")
        elif value is not None:
            yield f"{section}{key}", value


def holds_arrays(section: str) -> bool:
    """Whether a dict under one of its keys has values by label, and not further keys."""
    return section in ("parameters.", "bridge.end.")


def shaping(settings: Iterable[tuple[str, Any]]) -> Iterator[tuple[str, str]]:
    """The keys that an outline rests on, with their values as TOML. Sizes and the grid may use parameters."""
    for key, value in settings:
        is_number = isinstance(value, str | numbers.Real) and not isinstance(value, np.timedelta64)
        if SHAPING_KEYS.fullmatch(key) or (key.startswith("parameters.") and is_number):
            yield key, "1" if key.endswith(".every") and not is_number else value_text(value)


def shaping_text(config: Mapping[str, Any]) -> str:
    return "".join(f"{'.'.join(map(value_text, key.split('.')))} = {text}\n" for key, text in shaping(dotted(config)))


def axes_from(listed: Sequence[Mapping[str, Any]]) -> list[Axis]:
    return [Axis(**each) for each in listed]


class Outline:
    """`source` is a config's path or its keys, and `changes` has dotted keys. The engine reads them only at need."""

    def __init__(self, source: str | Mapping[str, Any], changes: Mapping[str, Any]) -> None:
        self.source, self.changes = source, changes
        self.parameter_axes: list[Axis] = []  # labels that only parameters have

    @functools.cached_property
    def known(self) -> dict[str, Any]:
        overrides = [f"{key}={text}" for key, text in shaping(self.changes.items())]
        path, text = (self.source, None) if isinstance(self.source, str) else (NO_FILE, shaping_text(self.source))
        with Listener(False, False, {NO_FILE: "the problem"}).listening():
            return json.loads(engine.outline(path, text, overrides))

    @property
    def clock(self) -> Clock:
        return Clock(self.known["unit"], self.known["unit_seconds"], self.known["starts_at_number"])

    @functools.cached_property
    def arrays(self) -> dict[str, list[Axis]]:
        return {name: axes_from(axes) for name, axes in self.known["arrays"]}

    def time_columns(self, section: str) -> list[str]:
        return self.known["times"].get(section, ["time"])

    def time_text(self, time: Any, where: str) -> str:
        held = unmasked(starts_of(pd.PeriodIndex([time]))[0] if isinstance(time, pd.Period) else time)
        if are_dates(held):
            return date_text(held[()], where)
        return str(held) if held.dtype.kind == "U" else repr(float(self.numbers(held, where)))

    def numbers(self, value: Any, where: str) -> Array:
        """Of an object without labels. What is masked or missing is NaN."""
        held = unmasked(value)
        if are_spans(held):
            return self.clock.in_units(held, where)
        if are_dates(held):
            raise InputError(f"{where}: a date is no number; give its distance from time.start")
        return np.where(pd.isna(held), np.nan, held) if held.dtype == object else held

    def labelled_axis(self, own: Dimension, where: str, doubts: list[str]) -> Axis:
        """The axis that has this dimension's labels, or else one that moves nothing."""
        known = [axis for axes in self.arrays.values() for axis in axes if axis.labels] + self.parameter_axes
        same = [axis for axis in known if set(axis.labels) == set(own.labels)]
        if any(list(axis.labels) != list(same[0].labels) for axis in same):
            doubts.append(f"{where}: arrays list its labels in different orders, and it takes that of the first")
        alike = [axis for axis in known if axis.length == own.length and axis not in self.parameter_axes]
        if found := same or [axis for axis in alike if own.has_labels_of(axis)]:
            return found[0]
        if own.has_words and (alike or any(axis.length == own.length and own.has_labels_of(axis) for axis in known)):
            doubts.append(by_position(where))
        return Axis(own.name, own.length, own.labels if own.has_words and len(set(own.labels)) == own.length else ())

    def match(self, value: Any, where: str, axes: Sequence[Axis] = (), allows_gaps: bool = False) -> Match:
        """Without `axes`, each dimension finds its own among those of the grid and the labelled arrays."""
        dimensions, grid, doubts = dimensions_of(value), axes_from(self.known["grid"]), list[str]()
        has_words = any(each.has_words for each in dimensions)
        if axes and (not has_words or any(axis.labels for axis in axes)):
            return Match(dimensions, axes, where, allows_gaps)
        named = {
            k: place
            for k, own in enumerate(dimensions)
            for place, axis in enumerate(grid)
            if own.is_named_as(axis, place)
        }
        fits = [each.length for each in dimensions] == [axis.length for axis in grid]
        if len(dimensions) == len(grid) and not has_words and (named or fits):
            return Match(dimensions, grid, where, allows_gaps)
        on_grid = iter(sorted(named.values()))
        found = [
            grid[next(on_grid)] if k in named else self.labelled_axis(own, where, doubts)
            for k, own in enumerate(dimensions)
        ]
        return Match(dimensions, found, where, allows_gaps, doubts)

    def arranged(self, value: Any, where: str, axes: Sequence[Axis] = (), allows_gaps: bool = False) -> Array:
        """Any value, as an array in the model's order and unit."""
        if not isinstance(value, LABELLED):
            return self.numbers(value, where)
        value = as_table(value)
        values = self.numbers(values_of(value), where)
        if not values.ndim:
            return values
        match = self.match(value, where, axes, allows_gaps)
        for doubt in dict.fromkeys(match.doubts):
            warn(doubt)
        return match.arranged(values)

    def in_order(self, value: Any) -> Any:
        """A pandas or xarray object, with its labels. Anything that needs no change is returned itself."""
        if not isinstance(value, pd.Series | pd.DataFrame | xr.DataArray) or not value.size:
            return value
        try:
            match = self.match(as_table(value), "")
        except InputError:
            return value
        if not match.moves_anything or len(match.picks) != value.ndim:
            return value
        if isinstance(value, xr.DataArray):
            return value[tuple(match.picks)].transpose(*(value.dims[k] for k in match.order))
        moved = value.iloc[tuple(match.picks) if value.ndim > 1 else match.picks[0]]
        return moved.T if match.order[0] else moved

    def parameter(self, name: str, value: Any, keeps_labels: bool) -> tuple[Any, Sequence[str]]:
        """Its value, and the labels of its first axis. With `keeps_labels`, the engine is to order a list."""
        where = f"parameters.{name}"
        if isinstance(value, str | int | float) or (isinstance(value, Mapping) and "file" in value):
            return value, ()
        if isinstance(value, list | tuple) and any(isinstance(row, LABELLED) for row in value):
            return [self.parameter(name, row, False)[0] for row in value], ()
        try:
            return self.array_parameter(as_table(value), where, keeps_labels)
        except InputError:
            raise
        except (TypeError, ValueError) as error:
            raise InputError(f"{where}: it must hold only numbers, in rows of one length ({error})") from None

    def array_parameter(self, value: Any, where: str, keeps_labels: bool) -> tuple[Any, Sequence[str]]:
        dimensions = dimensions_of(value) if isinstance(value, LABELLED) else []
        labels: Sequence[str] = ()
        axes: Sequence[Axis] = ()
        if keeps_labels and len(dimensions) == 1 and (dimensions[0].has_words or isinstance(value, Mapping)):
            labels = dimensions[0].labels
            value = Match(dimensions, [Axis("", len(labels), labels)], where).arranged(values_of(value))
        elif dimensions:
            axes = self.match(value, where).axes
            labels = axes[0].labels
        values = self.arranged(value, where)
        self.parameter_axes += [
            axis for axis in axes if axis.labels and not any(axis in own for own in self.arrays.values())
        ]
        if pd.isna(values).any():
            place = np.argwhere(np.atleast_1d(pd.isna(values)))[0].tolist()
            element = f"the element {[labels[place[0]], *place[1:]] if labels else place}" if values.ndim else "it"
            raise InputError(f"{where}: {element} is masked or missing; give a number there, as with filled or fillna")
        if values.dtype == object and not any(isinstance(each, str) for each in values.flat):
            values = values.astype(float)
        values = values.astype(float) if values.dtype == bool and keeps_labels else values
        if keeps_labels and labels and values.ndim == 1:
            return dict(zip(labels, values.tolist(), strict=True)), labels
        # Only an array may go to a file. A checkpoint records which did, so the choice must not change.
        is_array = (
            isinstance(value, np.ndarray | np.generic)
            or (bool(labels) and values.ndim == 1)
            or values.size > MOST_LISTED
        )
        return values[()] if is_array else values.tolist(), labels

    def setting(self, key: str, value: Any) -> Any:
        """Any part of a config, as TOML can hold it."""
        section, _, name = key.rpartition(".")
        if section == "parameters":
            return self.parameter(name, value, True)[0]
        if section == "bridge.end" and isinstance(value, LABELLED):
            return self.arranged(value, key, self.arrays.get(name, ())).ravel()
        if isinstance(value, Mapping):
            return {name: self.setting(f"{key}.{name}".lstrip("."), each) for name, each in value.items()}
        if key.startswith("event.") and name == "times" and np.ndim(value) == 1:
            times = [
                self.time_text(each, key) for each in (value.to_numpy() if isinstance(value, pd.Series) else value)
            ]
            return [float(each) if re.fullmatch(r"-?[\d.]+(e[-+]\d+)?", each) else each for each in times]
        if isinstance(value, list | tuple):
            return [self.setting(key, each) for each in value]
        if not are_spans(held := unmasked(value)):
            return value
        return f"{WALL_CLOCK.in_units(held, key):f}s" if key == "checkpoint.every" else self.clock.in_units(held, key)
