"""A problem, its data and its settings, in the form that the engine takes."""

import datetime
import hashlib
import os
import re
from collections.abc import Callable, Iterator, Mapping
from pathlib import Path
from typing import Any, TypeAlias

import h5py
import numpy as np
import pandas as pd
import xarray as xr

from .columns import as_columns
from .compiler import compile_model
from .errors import InputError
from .model import Model
from .toml import config_text, value_text, with_labels

Source = str | os.PathLike[str] | Mapping[str, Any] | Model
Data: TypeAlias = (
    pd.DataFrame | pd.Series | xr.Dataset | xr.DataArray | Mapping[str, Any] | str | os.PathLike[str] | None
)
NO_FILE = "<the problem>"
MOST_INLINE_VALUES = 1000  # a longer array goes to a file, and not into the config's text
DATES = ("date", "datetime", "datetime64")


def time_text(time: Any) -> str:
    if isinstance(time, datetime.date):
        return time.isoformat()
    return str(time) if isinstance(time, str | np.datetime64) else repr(float(time))


def dotted(settings: Mapping[str, Any], section: str = "") -> Iterator[tuple[str, Any]]:
    for key, value in settings.items():
        if isinstance(value, Mapping) and section != "parameters.":
            yield from dotted(value, f"{section}{key}.")
        elif key == "time" and not section:
            yield "data.time", value
        elif value is not None:
            yield f"{section or ('' if '.' in key else 'filter.')}{key}", value


def rows_of(frame: pd.DataFrame) -> str:
    """As CSV. An index that has a name or holds dates is a column too, and lone dates serve as the time."""
    if isinstance(frame.columns, pd.MultiIndex) or isinstance(frame.index, pd.TimedeltaIndex):
        raise InputError("data: its columns must have plain names, and its times must be numbers or dates")
    if isinstance(frame.index, pd.PeriodIndex):
        frame = frame.to_timestamp()
    if frame.index.names == [None] and frame.index.inferred_type in DATES and "time" not in frame.columns:
        frame = frame.rename_axis("time")
    if any(name is not None and name not in frame.columns for name in frame.index.names):
        frame = frame.reset_index()
    dated = [name for name in frame.columns.unique() if pd.api.types.infer_dtype(frame[name]) in DATES]
    if len(dated) == 1 and "time" not in map(str.lower, map(str, frame.columns)):
        frame = frame.assign(time=frame[dated[0]])
    flags = {name: float for name, kind in frame.dtypes.items() if pd.api.types.is_bool_dtype(kind)}
    # The rows are numbered, since one that began with a # would be a comment.
    return frame.astype(flags).reset_index(drop=True).to_csv(index_label="row_number_", na_rep="NA")


class Problem:
    """`scratch` is a folder for what must pass through a file. All ranks must see it, and one `writes` to it."""

    def __init__(self, source: Source, data: Data, settings: Mapping[str, Any], scratch: Path, writes: bool) -> None:
        self.scratch, self.writes = scratch, writes
        changes = dict(dotted(settings))
        self.aliases: dict[str, str] = {}
        self.text: str | None = None
        self.rows: str | None = None
        self.step: Callable[..., bytes] | None = None
        if isinstance(source, Model):
            taken = {f"parameters.{name}" for name in source.parameters}
            source, self.step = compile_model(source, changes)
            changes = {key: value for key, value in changes.items() if key not in taken}
        self.overrides = [f"{key}={value_text(value)}" for key, value in changes.items()]
        if isinstance(source, Mapping):
            self.path, self.text = NO_FILE, config_text(self.with_files(source))
            self.aliases[NO_FILE] = "the problem"
        elif isinstance(source, str | os.PathLike):
            self.path = os.fspath(source)
        else:
            raise InputError(f"a problem is a path, a dict or an ipf.Model, and not a {type(source).__name__}")
        if data is not None:
            self.take(data)

    def digest(self) -> str:
        return hashlib.sha256(repr((self.path, self.text, self.rows, self.overrides)).encode()).hexdigest()

    def with_files(self, config: Mapping[str, Any]) -> dict[str, Any]:
        """Long arrays go to files, and so do forcings that are given as data."""
        parameters, forcings = dict(config.get("parameters", {})), dict(config.get("forcing", {}))
        for k, (name, value) in enumerate(parameters.items()):
            parameters[name] = with_labels(value)
            if isinstance(value, np.ndarray) and value.size > MOST_INLINE_VALUES:
                parameters[name] = {"file": self.scratch / f"parameter-{k}.h5", "variable": "values"}
                if self.writes:
                    with h5py.File(parameters[name]["file"], "w") as file:
                        file["values"] = value.astype(float)
        for k, (name, keys) in enumerate(forcings.items()):
            keys = forcings[name] = dict(keys)
            if (series := keys.pop("data", None)) is not None:
                series = series.rename(name) if isinstance(series, pd.Series | xr.DataArray) else series
                keys["file"] = self.store(series, f"forcing-{k}", f"the forcing {name}")
        return {**config, "parameters": parameters, "forcing": forcings}

    def store(self, data: Any, name: str, alias: str) -> Path:
        is_table = isinstance(data, pd.Series | pd.DataFrame)
        path = self.scratch / (f"{name}.csv" if is_table else f"{name}.nc")
        self.aliases[str(path)] = alias
        if self.writes and is_table:
            path.write_text(rows_of(pd.DataFrame(data)), encoding="utf-8")
        elif self.writes:
            dataset = (data.to_dataset() if isinstance(data, xr.DataArray) else data).copy()
            dataset.attrs = {}
            dated = [key for key in dataset.dims if dataset[key].dtype.kind == "M"]
            if len(dated) == 1 and "time" not in dataset.variables:
                dataset["time"] = dataset[dated[0]].variable.to_base_variable()
            dataset.to_netcdf(path, engine="h5netcdf")
        return path

    def take(self, data: Any) -> None:
        if isinstance(data, pd.Series | xr.DataArray) and data.name is None:
            raise InputError("data: give it the observation's name, as with data.rename('y')")
        if isinstance(data, Mapping) and not isinstance(data, xr.Dataset):
            data = xr.Dataset(
                {name: (dimensions_for(name, values), np.asanyarray(values)) for name, values in data.items()}
            )
            data = data.to_dataframe().reset_index(drop=True) if len(data.dims) == 1 else data
        if isinstance(data, xr.Dataset) and data.attrs.get("command") == "simulate":
            data = as_columns(data)
        if isinstance(data, pd.Series | pd.DataFrame):
            self.rows = rows_of(pd.DataFrame(data))
            return
        if isinstance(data, xr.Dataset | xr.DataArray):
            data = self.store(data, "data", "the data")
        if not isinstance(data, str | os.PathLike):
            raise InputError(
                f"data is a data frame, a dataset, a dict of arrays or a path, and not a {type(data).__name__}"
            )
        self.overrides.append(f"data.file={value_text(data)}")


def dimensions_for(name: str, values: Any) -> list[str]:
    return ["row", *(re.sub(r"\W", "_", f"{name}_{k}") for k in range(1, np.ndim(values)))]
