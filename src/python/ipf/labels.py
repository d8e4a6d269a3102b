"""Lays objects with labels or coordinates on a model's axes, by the rules that hold for a NetCDF file."""

import re
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from .errors import InputError
from .native import engine

Array = Any
LABELLED = (pd.Series, pd.DataFrame, xr.DataArray, xr.Variable, Mapping)
ON_EARTH = {"lon": "longitude", "longitude": "longitude", "lat": "latitude", "latitude": "latitude"}
POINT_TOLERANCE = 0.01  # in spacings
ABSENT = -1


@dataclass(frozen=True)
class Axis:
    """Of the model. It has `labels`, or the `points` of the grid, or neither; then a length of 0 is any."""

    name: str
    length: int
    labels: Sequence[str] = ()
    points: Sequence[float] = ()


def label_text(key: Any) -> str:
    if isinstance(key, float) and key.is_integer():
        key = int(key)
    return (key.decode() if isinstance(key, bytes) else str(key)).strip()


class Dimension:
    """Of an object. Its `labels` are its keys as text, and its `numbers` are the keys if they are numbers."""

    def __init__(self, name: Any, keys: Any) -> None:
        index = pd.Index(keys)
        self.name, self.length = "" if name is None else str(name), len(index)
        self.labels = [label_text(key) for key in index]
        is_numeric = index.inferred_type in ("integer", "floating", "mixed-integer-float")
        self.numbers = np.asarray(index, float) if is_numeric else None
        self.has_words = index.inferred_type in ("string", "bytes", "categorical", "mixed", "mixed-integer")
        self.only_counts = is_numeric and np.array_equal(self.numbers, np.arange(self.length))

    def is_named_as(self, axis: Axis, place: int) -> bool:
        """A simulation calls a field's dimensions u_index, u_index1 and u_index2."""
        if simulated := re.fullmatch(r"\w+_index(\d?)", self.name):
            return bool(axis.points) and int(simulated[1] or 0) == place
        return bool(axis.points) and engine.direction_of(self.name) == engine.direction_of(axis.name)

    def has_labels_of(self, axis: Axis) -> bool:
        """Numbers that only count the rows may meet some labels by chance."""
        if self.only_counts:
            return set(self.labels) == set(axis.labels)
        return not {each.lower() for each in self.labels}.isdisjoint(each.lower() for each in axis.labels)


def dimension_in(array: xr.DataArray, name: Any) -> Dimension:
    """Its keys are any text along it, or else its own coordinate, or else a longitude or latitude."""
    along = sorted((each for each in array.coords.values() if each.dims == (name,)), key=lambda each: each.name != name)
    for each in along:
        if each.size and isinstance(each.values[0], str | bytes):
            return Dimension(name, each.values)
    for each in along:
        if each.name == name or str(each.name).lower() in ON_EARTH:
            return Dimension(each.name, each.values)
    return Dimension(name, range(array.sizes[name]))


def unmasked(value: Any) -> Array:
    """As an array in which whatever is masked is missing."""
    if isinstance(value, list | tuple) and any(np.ma.isMaskedArray(each) for each in value):
        return np.array([unmasked(each) for each in value])
    if not np.ma.is_masked(value):
        return np.asarray(value)
    if value.dtype.kind in "mM":
        return value.filled(np.array("NaT", value.dtype))
    return value.astype(float if value.dtype.kind in "biuf" else object).filled(np.nan)


def as_table(value: Any) -> Any:
    """A dict of dicts has a row for each, and a series with several levels has a dimension for each."""
    if isinstance(value, Mapping) and value and all(isinstance(each, Mapping | pd.Series) for each in value.values()):
        return pd.DataFrame(dict(value)).T
    if isinstance(value, pd.Series) and isinstance(value.index, pd.MultiIndex) and value.index.is_unique:
        return value.to_xarray()
    return xr.DataArray(value) if isinstance(value, xr.Variable) else value


def dimensions_of(value: Any) -> list[Dimension]:
    """Of what `as_table` gave."""
    if isinstance(value, xr.DataArray):
        return [dimension_in(value, name) for name in value.dims]
    if isinstance(value, Mapping):
        inner = np.shape(next(iter(value.values()), 0))
        return [Dimension(None, list(value)), *(Dimension(None, range(length)) for length in inner)]
    found = [Dimension(index.name, index) for index in value.axes]
    worded = [each for each in found if each.has_words]
    if len(worded) == 1 and all(
        each.length == worded[0].length and (each.has_words or each.only_counts) for each in found
    ):
        return worded * len(found)  # one set of names serves both ways of a square
    return found


def values_of(value: Any) -> Array:
    """Of what `as_table` gave."""
    if not isinstance(value, Mapping):
        return np.asarray(value)
    return np.array([unmasked(each)[()] for each in value.values()])


@dataclass
class Match:
    """Where an object has each element of some axes. With `allows_gaps`, those that it lacks are missing."""

    dimensions: list[Dimension]
    axes: Sequence[Axis]
    where: str
    allows_gaps: bool = False
    doubts: list[str] = field(default_factory=list)

    def __post_init__(self) -> None:
        self.sources = self.dimensions_by_axis()
        self.picks = [np.arange(each.length) for each in self.dimensions]
        for place, k in self.sources.items():
            self.picks[k] = self.picks_along(self.dimensions[k], self.axes[place], place)
        # Dimensions that no axis takes, such as that of a batch, come first.
        taken = [self.sources[place] for place in sorted(self.sources)]
        self.order = [k for k in range(len(self.dimensions)) if k not in taken] + taken

    def dimensions_by_axis(self) -> dict[int, int]:
        """By name or by label. The rest line up from the last, as in numpy."""
        free, found = dict(enumerate(self.dimensions)), {}
        for place, axis in enumerate(self.axes):
            fitting = (k for k, each in free.items() if each.is_named_as(axis, place) or each.has_labels_of(axis))
            if (k := next(fitting, None)) is not None:
                found[place] = k
                del free[k]
        places = [place for place in range(len(self.axes)) if place not in found]
        for k in [k for k, each in free.items() if each.length == 1][: max(0, len(free) - len(places))]:
            del free[k]
        rest = dict(zip(reversed(places), reversed(free), strict=False))
        lengths = [free[k].length for place, k in rest.items() if self.axes[place].points and not free[k].only_counts]
        if len(set(lengths)) < len(lengths):
            names = ", ".join(axis.name for axis in self.axes)
            raise InputError(f"{self.where}: it could lie on the grid either way round; name its dimensions {names}")
        return found | rest

    def picks_along(self, own: Dimension, axis: Axis, place: int) -> Array:
        in_order, numbers = np.arange(own.length), own.numbers
        if axis.labels and (own.has_words or own.has_labels_of(axis)):
            if len(places := {label: k for k, label in enumerate(own.labels)}) < own.length:
                twice = next(label for k, label in enumerate(own.labels) if places[label] != k)
                raise InputError(f"{self.where}: it has the label {twice!r} twice; give each once")
            return self.whole([places.get(label, ABSENT) for label in axis.labels], own, axis.labels, "label")
        if numbers is not None and axis.points and not own.only_counts:
            picks, (mine, theirs) = at_points(numbers, axis), (own.name.lower(), axis.name.lower())
            is_same = ON_EARTH.get(mine, mine) == ON_EARTH.get(theirs, theirs)
            if is_same or (own.length == axis.length and ABSENT not in picks):
                return self.whole(picks, own, axis.points, f"point {axis.name} =")
        if numbers is not None and not axis.labels and not own.only_counts:
            indices = np.arange(axis.length or own.length)
            if np.isin(numbers, indices).all() and len(set(numbers)) == own.length:
                return self.whole(pd.Index(numbers).get_indexer(indices), own, indices.tolist(), "index")
        if axis.length not in (0, own.length) and own.length > 1 and not (self.allows_gaps and own.only_counts):
            raise InputError(
                f"{self.where}: it has {own.length} values along {own.name or 'its index'}, "
                f"and the model has {axis.length} along {axis.name}; make them agree"
            )
        if numbers is not None and own.is_named_as(axis, place):
            return np.argsort(numbers, kind="stable")
        if (axis.labels or axis.points) and numbers is not None and (np.diff(numbers) < 0).any():
            self.doubts.append(by_position(self.where))
        return in_order

    def whole(self, picks: Any, own: Dimension, wanted: Sequence[Any], kind: str) -> Array:
        """An object may cover more than the model, or with `allows_gaps` less. One that does both is a slip."""
        picks = np.asarray(picks)
        lacking = np.flatnonzero(picks == ABSENT)
        if len(lacking) and not (self.allows_gaps and len(picks) - len(lacking) == own.length):
            shown = ", ".join(own.labels if own.length < 6 else [*own.labels[:3], "...", own.labels[-1]])
            raise InputError(f"{self.where}: it lacks the {kind} {wanted[lacking[0]]!r}, and has {shown}")
        return picks

    @property
    def moves_anything(self) -> bool:
        is_still = all(np.array_equal(picks, np.arange(len(picks))) for picks in self.picks)
        return not is_still or self.order != sorted(self.order)

    def arranged(self, values: Array) -> Array:
        """It has a length of 1 along any axis that the object lacks."""
        for k, picks in enumerate(self.picks):
            values = values.take(picks, k)
            if ABSENT in picks:
                values = np.where((picks == ABSENT).reshape(-1, *[1] * (values.ndim - k - 1)), np.nan, values)
        others = [values.shape[k] for k in self.order if k not in self.sources.values() and values.shape[k] != 1]
        own = [values.shape[self.sources[place]] if place in self.sources else 1 for place in range(len(self.axes))]
        return values.transpose(self.order).reshape(others + own)


def by_position(where: str) -> str:
    return (
        f"{where}: its labels are not the model's, so it is taken in the order given; if that is meant, pass an array"
    )


def at_points(coordinates: Array, axis: Axis) -> Array:
    spacing = axis.points[1] - axis.points[0] if axis.length > 1 else 1
    distances = coordinates - axis.points[0]
    if ON_EARTH.get(axis.name.lower()) == "longitude":
        distances = (distances + spacing / 2) % 360 - spacing / 2
    steps = np.round(distances / spacing)
    meets = (np.abs(distances / spacing - steps) <= POINT_TOLERANCE) & (steps >= 0) & (steps < axis.length)
    picks = np.full(axis.length, ABSENT)
    picks[steps[meets].astype(int)] = np.flatnonzero(meets)
    return picks
