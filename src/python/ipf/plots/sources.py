"""Reads what a command left in its folder."""

import csv
import json
from collections.abc import Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import h5py
import numpy as np

Array = Any
Columns = dict[str, list[str]]
RESULT_VERSION = 2
HDF5_OWN = ("CLASS", "NAME", "DIMENSION_LIST", "REFERENCE_LIST")


class BadInputError(Exception):
    """Something that the user can mend."""


def read_columns(path: Path) -> Columns:
    with path.open(newline="", encoding="utf-8-sig") as file:
        header, *rows = csv.reader(line for line in file if line.strip() and not line.startswith("#"))
    return {name: [row[k] for row in rows] for k, name in enumerate(header)}


def numbers(cells: list[str]) -> Array:
    return np.array([float(cell or "nan") for cell in cells])


def times_in(cells: list[str]) -> Array:
    try:
        return numbers(cells)
    except ValueError:
        return in_milliseconds_if_whole(np.array(cells, dtype="datetime64[us]"))


def in_milliseconds_if_whole(dates: Array) -> Array:
    coarse = dates.astype("datetime64[ms]")
    return coarse if np.array_equal(coarse, dates, equal_nan=True) else dates


def dates_from(seconds: Array) -> Array:
    """Far from 1970, a double's last digits would pass for microseconds."""
    known = np.nan_to_num(seconds)
    unit, ticks = ("ms", 1e3) if (np.round(known * 1e3) / 1e3 == known).all() else ("us", 1e6)
    dates = np.round(known * ticks).astype("int64").astype(f"datetime64[{unit}]")
    return np.where(np.isnan(seconds), np.datetime64("NaT"), dates)


def plain(value: Any) -> Any:
    if isinstance(value, bytes):
        return value.decode(errors="replace")
    return value.item() if isinstance(value, np.generic) else value


@dataclass
class Stored:
    """A result.h5: for each variable its values, dimensions and attributes, and the file's own attributes."""

    values: dict[str, Array]
    dimensions: dict[str, tuple[str, ...]]
    notes: dict[str, Any]
    attributes: Mapping[Any, Any]


def read_result(path: Path, with_particles: bool = True) -> Stored:
    with h5py.File(path) as file:
        if file.attrs["format_version"] > RESULT_VERSION:
            raise BadInputError(f"{path.parent} was written by a newer ipf; open it with that")
        stored = Stored({}, {}, {}, {key: plain(value) for key, value in file.attrs.items()})
        names = {file[name].id: name for name in file}
        for name, variable in file.items():
            if name.endswith("_particles") and not with_particles:
                continue
            values = variable.asstr()[()].astype(str) if variable.dtype == object else variable[()]
            notes = {key: plain(variable.attrs[key]) for key in variable.attrs if key not in HDF5_OWN}
            if notes.get("units") == "seconds since 1970-01-01":
                values, notes = dates_from(values), {}
            scales = variable.attrs.get("DIMENSION_LIST")
            stored.dimensions[name] = (name,) if scales is None else tuple(names[file[scale[0]].id] for scale in scales)
            stored.values[name], stored.notes[name] = values, notes
    return stored


def read_tables(folder: Path) -> dict[str, Columns]:
    return {name: read_columns(folder / name) for name in ("trace.csv", "twin.csv") if (folder / name).exists()}


@dataclass
class Folder:
    path: Path
    stored: Stored | None
    tables: dict[str, Columns]
    summary: Mapping[Any, Any]

    @staticmethod
    def at(path: Path) -> "Folder":
        stored = read_result(path / "result.h5", False) if (path / "result.h5").exists() else None
        summary = json.loads((path / "summary.json").read_bytes()) if (path / "summary.json").exists() else {}
        return Folder(path, stored, read_tables(path), stored.attributes if stored else summary)

    def verdict(self) -> tuple[str, str]:
        """The trust, and the gravest warning. Results of version 1 have no verdict, and pass for good."""
        warnings = self.summary.get("warnings", [])
        listed = json.loads(warnings) if isinstance(warnings, str) else warnings
        return self.summary.get("trust", "good"), next(iter(listed), "")


@dataclass
class Truth:
    time: Array
    states: dict[str, Array]  # by time, and then by element

    @staticmethod
    def at(path: Path) -> "Truth":
        columns, states = read_columns(path), dict[str, list[Array]]()
        time = times_in(columns.pop("time"))
        for name, cells in columns.items():
            states.setdefault(name.split("[")[0], []).append(numbers(cells))
        return Truth(time, {name: np.array(elements).T for name, elements in states.items()})

    def of(self, name: str, shape: tuple[int, ...]) -> Array | None:
        values = self.states.get(name)
        fits = values is not None and values.size == len(self.time) * np.prod(shape)
        return self.states[name].reshape(len(self.time), *shape) if fits else None
