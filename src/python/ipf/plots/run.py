"""One run's result, and the series within it."""

import json
import re
from dataclasses import dataclass
from typing import Any

import numpy as np

from .sources import Array, BadInputError, Stored

Z95 = 1.645  # the normal distribution's 95% point
NORMAL_QUANTILES = np.array([-Z95, -0.674, 0, 0.674, Z95])
UNWEIGHTED_METHODS = ("kalman", "local", "letkf")
MOST_SITES = 10  # that can each have a colour


def literal(text: str) -> str:
    """Keep matplotlib from reading a user's text as mathematics, or hiding it for a leading underscore."""
    return ("\u200b" if text.startswith("_") else "") + text.replace("$", r"\$")


def wrapped(values: Array, period: float | None) -> Array:
    return values - period * np.round(values / period) if period else values


@dataclass(frozen=True)
class Element:
    """A state that is one number, or one element of an array."""

    state: str
    place: tuple[int, ...] = ()
    title: str = ""

    def of(self, values: Array) -> Array:
        return values[(slice(None), *self.place)]


@dataclass
class Series:
    time: Array
    mean: Array
    quantiles: Array  # at 5, 25, 50, 75 and 95%


class Run:
    def __init__(self, stored: Stored, label: str, colour: str) -> None:
        self.stored, self.values, self.label, self.colour = stored, stored.values, label, colour
        self.layout = json.loads(stored.attributes["layout"])
        self.time = self.values["time"]
        self.dated = self.time.dtype.kind == "M"
        self.has_particles = "ess" in self.values and stored.attributes.get("method") not in UNWEIGHTED_METHODS
        self.row_time = self.values.get("row", self.time)
        self.periods: dict[str, float] = self.layout.get("periods", {})

    def time_of(self, variable: str) -> Array:
        return self.values[self.stored.dimensions[variable][0]]

    def axes_of(self, state: str) -> tuple[str, ...]:
        return self.stored.dimensions[state + "_mean"][1:]

    def element(self, text: str) -> Element:
        """From x, x[3], x[north] or u[3, 4]."""
        name, _, inside = text.partition("[")
        if name not in self.layout["states"]:
            raise BadInputError(f"there is no state {name!r}; the choices are {', '.join(self.layout['states'])}")
        points = [list(self.values[axis]) for axis in self.axes_of(name)]
        words = re.split(r"\s*,\s*", inside[:-1].strip()) if len(points) > 1 else [inside[:-1].strip("'\"")]
        try:
            place = [
                along.index(word) if word in along else range(len(along))[int(word)]
                for word, along in zip(words if inside else [], points, strict=True)
            ]
        except (ValueError, IndexError):
            shape = " x ".join(str(len(along)) for along in points) or "1"
            labels = [each for along in points for each in along[:20] if isinstance(each, str)]
            choices = ", ".join(labels) or f"{shape}, counted from 0"
            raise BadInputError(f"{text!r} is not one element; {name} has {choices}") from None
        return Element(name, tuple(place), text)

    def series(self, element: Element, infix: str = "") -> Series | None:
        name = element.state + infix
        if name + "_mean" not in self.values:
            return None
        mean = element.of(self.values[name + "_mean"])
        if name + "_quantiles" in self.values:
            quantiles = element.of(self.values[name + "_quantiles"])
        else:
            floor = self.layout.get("floors", {}).get(element.state, -np.inf)
            sd = element.of(self.values[name + "_sd"])
            quantiles = np.maximum(floor, mean[..., None] + sd[..., None] * NORMAL_QUANTILES)
        time = self.values["between_time"] if infix == "_between" else self.time_of(name + "_mean")
        return Series(time, mean, quantiles)

    def filtered(self, element: Element) -> Series | None:
        """With the estimates between the times, if there are any."""
        at_times, between = self.series(element), self.series(element, "_between")
        if at_times is None or between is None:
            return at_times
        time, mean, quantiles = (
            np.concatenate([getattr(between, part), getattr(at_times, part)[:, None]], axis=1)
            for part in ("time", "mean", "quantiles")
        )
        made = ~np.isnan(time)
        return Series(time[made], mean[made], quantiles[made])

    def rows(self, observation: dict[str, Any], part: str) -> Array:
        """One of an observation's variables, along `row_time`; or None."""
        values = self.values.get(f"{observation['name']}_{part}{'_rows' if 'row' in self.values else ''}")
        return values if values is not None and len(values) == len(self.row_time) else None

    def sites_of(self, observation: dict[str, Any]) -> Array:
        """For a long table of a few sites: the site of each row."""
        places = [f"{name}_rows" for name in observation.get("places", [])]
        is_labelled = len(places) == 1 and "labels" in self.stored.notes.get(places[0], {})
        sites = self.values[places[0]] if is_labelled else None
        return sites if sites is not None and np.nanmax(sites, initial=0) < MOST_SITES else None

    def scaled_innovations(self, observation: dict[str, Any]) -> Array:
        observed, predicted, sd = (self.rows(observation, part) for part in ("observed", "predicted", "predicted_sd"))
        with np.errstate(all="ignore"):
            if observation.get("lognormal"):
                return np.log(observed / predicted) * predicted / sd
            innovation = self.rows(observation, "innovation")
            return (observed - predicted if innovation is None else innovation) / sd

    def seen_of(self, element: Element) -> list[tuple[Array, Array]]:
        """The times and values of the observations that are this very element."""
        found = []
        for observation in self.layout["observations"]:
            values = self.rows(observation, "observed")
            if values is None or observation.get("array" if element.place else "state") != element.state:
                continue
            if element.place and values.ndim == 1:  # a long table
                sites = [self.values.get(f"{name}_rows") for name in observation.get("places", [])]
                is_by_site = len(sites) == len(element.place) == 1
                values = np.where(sites[0] == element.place[0], values, np.nan) if is_by_site else None
            elif element.place:
                wanted = (
                    self.values[axis][k] for axis, k in zip(self.axes_of(element.state), element.place, strict=True)
                )
                places = [
                    np.flatnonzero(self.values[axis] == point)
                    for axis, point in zip(observation["dimensions"], wanted, strict=False)
                ]
                values = values[(slice(None), *(each[0] for each in places))] if all(map(len, places)) else None
            if values is not None:
                found.append((self.row_time, np.exp(values) if observation["in_logs"] else values))
        return found
