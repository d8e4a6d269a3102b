"""A problem, its data and its settings, in the form that the engine takes."""

import hashlib
import os
from collections.abc import Callable, Mapping
from pathlib import Path
from typing import Any, TypeAlias

import h5py
import numpy as np
import pandas as pd
import xarray as xr

from .compiler import compile_model
from .data import DataSource
from .errors import InputError
from .model import Model
from .outline import NO_FILE, Outline, dotted
from .toml import config_text, value_text

Source = str | os.PathLike[str] | Mapping[str, Any] | Model
Data: TypeAlias = (
    pd.DataFrame | pd.Series | xr.Dataset | xr.DataArray | Mapping[str, Any] | str | os.PathLike[str] | None
)
MOST_INLINE_VALUES = 1000  # a longer array goes to a file, and not into the config's text


def full_key(key: str) -> str:
    return key if "." in key else ("data.time" if key == "time" else f"filter.{key}")


class Problem:
    """`scratch` is a folder for what must pass through a file. All ranks must see it, and one `writes` to it."""

    def __init__(self, source: Source, data: Data, settings: Mapping[str, Any], scratch: Path, writes: bool) -> None:
        self.scratch, self.writes = scratch, writes
        changes = {full_key(key): value for key, value in dotted(settings)}
        self.aliases: dict[str, str] = {}
        self.text: str | None = None
        self.rows: str | None = None
        self.step: Callable[..., bytes] | None = None
        if isinstance(source, Model):
            taken = {f"parameters.{name}" for name in source.parameters}
            source, self.step, self.outline = compile_model(source, changes)
            changes = {key: value for key, value in changes.items() if key not in taken}
        elif isinstance(source, Mapping | str | os.PathLike):
            self.outline = Outline(source if isinstance(source, Mapping) else os.fspath(source), changes)
        else:
            raise InputError(f"a problem is a path, a dict or an ipf.Model, and not a {type(source).__name__}")
        self.overrides = [f"{key}={value_text(self.outline.setting(key, value))}" for key, value in changes.items()]
        if isinstance(source, Mapping):
            self.path, self.text = NO_FILE, config_text(self.with_files(source))
            self.aliases[NO_FILE] = "the problem"
        else:
            self.path = os.fspath(source)
        if data is not None:
            self.take(data)

    def digest(self) -> str:
        return hashlib.sha256(repr((self.path, self.text, self.rows, self.overrides)).encode()).hexdigest()

    def with_files(self, config: Mapping[str, Any]) -> dict[str, Any]:
        """Long arrays go to files, and so do forcings and events that are given as data."""
        copied = {
            kind: {name: dict(keys) for name, keys in config.get(kind, {}).items()} for kind in ("forcing", "event")
        }
        for kind, section in copied.items():
            for k, (name, keys) in enumerate(section.items()):
                if (series := keys.pop("data", None)) is not None:
                    source = DataSource(self.outline, f"{kind}.{name}")
                    series = series.rename(name) if isinstance(series, pd.Series | xr.DataArray) else series
                    keys["file"] = self.store(
                        source, source.table_or_dataset(series), f"{kind}-{k}", f"the {kind} {name}"
                    )
        plain: dict[str, Any] = self.outline.setting(
            "", {**config, **{kind: section for kind, section in copied.items() if section or kind == "forcing"}}
        )
        parameters = plain.get("parameters", {})
        for k, (name, value) in enumerate(parameters.items()):
            if isinstance(value, np.ndarray) and value.size > MOST_INLINE_VALUES and value.dtype.kind in "biuf":
                parameters[name] = {"file": self.scratch / f"parameter-{k}.h5", "variable": "values"}
                if self.writes:
                    with h5py.File(parameters[name]["file"], "w") as file:
                        file["values"] = value.astype(float)
        return plain

    def store(self, source: DataSource, data: Any, name: str, alias: str) -> str | os.PathLike[str]:
        if isinstance(data, str | os.PathLike):
            return data
        if not isinstance(data, pd.DataFrame | xr.Dataset):
            raise InputError(
                f"{source.section} is a data frame, a dataset, a dict of arrays or a path, "
                f"and not a {type(data).__name__}"
            )
        path = self.scratch / (f"{name}.csv" if isinstance(data, pd.DataFrame) else f"{name}.nc")
        self.aliases[str(path)] = alias
        if self.writes and isinstance(data, pd.DataFrame):
            path.write_text(source.text(data), encoding="utf-8")
        elif self.writes:
            source.dataset(data).to_netcdf(path, engine="h5netcdf")
        return path

    def take(self, data: Any) -> None:
        source = DataSource(self.outline, "data")
        data = source.table_or_dataset(data)
        if isinstance(data, pd.DataFrame):
            self.rows = source.text(data)
        else:
            self.overrides.append(f"data.file={value_text(self.store(source, data, 'data', 'the data'))}")
