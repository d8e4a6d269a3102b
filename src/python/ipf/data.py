"""Data in memory, as the text or the NetCDF file that the engine reads."""

import re
from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from .columns import as_columns
from .dates import are_dates, are_spans, date_texts, for_xarray, starts_of
from .errors import InputError
from .labels import unmasked
from .listener import warn
from .outline import Outline

Array = Any
MEANING = ("units", "calendar", "standard_name", "axis", "_FillValue", "missing_value")
PACKING = {"scale_factor": 1, "add_offset": 0, "_Unsigned": "false"}  # each with the value that does nothing
RANGE = ("valid_range", "valid_min", "valid_max")


def holds_times(values: Any) -> bool:
    held = np.asarray(values[:1] if isinstance(values, pd.DatetimeIndex) else values)
    return isinstance(values, pd.PeriodIndex) or are_dates(held) or are_spans(held)


class DataSource:
    """The data, or a forcing's own. `section` is `data` or `forcing.NAME`."""

    def __init__(self, outline: Outline, section: str) -> None:
        self.outline, self.section = outline, section

    def table_or_dataset(self, data: Any) -> Any:
        if isinstance(data, pd.Series | xr.DataArray) and data.name is None:
            raise InputError("data: give it the observation's name, as with data.rename('y')")
        if isinstance(data, pd.Series | xr.DataArray):
            return data.to_frame() if isinstance(data, pd.Series) else data.to_dataset()
        if isinstance(data, xr.Dataset):
            return as_columns(data) if data.attrs.get("command") == "simulate" else data
        return self.joined(data) if isinstance(data, Mapping) else data

    def is_time(self, name: Any) -> bool:
        return str(name).lower() in map(str.lower, self.outline.time_columns(self.section))

    def joined(self, columns: Mapping[str, Any]) -> Any:
        """Of a dict, whose values with an index are matched by it."""
        time = next((columns[name] for name in columns if self.is_time(name)), None)
        along = time.dims[0] if isinstance(time, xr.DataArray) and time.ndim else None
        parts = {name: self.by_rows(name, values, along) for name, values in columns.items()}
        first = next((index for _, index in parts.values() if index is not None), None)
        rows = time.index if isinstance(time, pd.Series) else first
        arrays = {}
        for name, (array, index) in parts.items():
            if index is not None:
                is_timed = self.is_time(index.name) or holds_times(index)
                times = pd.Index(np.asarray(time)) if is_timed and time is not None else None
                has_these_times = times is not None and set(times) == set(index)
                array = self.reordered(name, array, index, times if has_these_times else rows)
            arrays[name] = array
        if time is None and rows is not None and (self.is_time(rows.name) or holds_times(rows)):
            arrays[rows.name if self.is_time(rows.name) else "time"] = self.by_rows("time", rows, None)[0]
        if len({array.sizes["row"] for array in arrays.values()}) > 1:
            lengths = ", ".join(f"{name} has {array.sizes['row']}" for name, array in arrays.items())
            raise InputError(f"{self.section}: each array needs a value for each row, but {lengths}")
        if all(array.ndim == 1 for array in arrays.values()):
            return pd.DataFrame({name: array.values for name, array in arrays.items()})
        return xr.Dataset(arrays)

    def by_rows(self, name: str, values: Any, along: Any) -> tuple[xr.DataArray, Any]:
        """It lies along `row`, and keeps the labels of its other dimensions. Also gives the rows' own index, if any."""
        if isinstance(values, Mapping):
            values = pd.DataFrame(values) if any(map(np.ndim, values.values())) else pd.Series(values)
        if isinstance(values, list | tuple) and any(isinstance(row, pd.Series | xr.DataArray) for row in values):
            values = self.stacked(name, values)
        if not np.ndim(values):
            raise InputError(f"{self.section}: {name} is a single value; give one for each row")
        if isinstance(values, xr.DataArray):
            timed = (each for each in values.dims if each == along or self.is_time(each) or holds_times(values[each]))
            row = next(timed, values.dims[0])
            bare = values.drop_vars([key for key, each in values.coords.items() if row in each.dims or not each.dims])
            own = {
                each: f"{name}_{each}" for each in bare.dims if each in bare.indexes and bare[each].dtype.kind in "OSU"
            }
            return bare.rename(own if row == "row" else {**own, row: "row"}), values.indexes.get(row)
        held = for_xarray(starts_of(values) if isinstance(values, pd.PeriodIndex) else unmasked(values))
        if held.dtype.kind == "m" and self.outline.clock.unit:  # xarray may not hold its unit
            held = self.cells(name, held)
        others = [re.sub(r"\W", "_", f"{name}_{k}") for k in range(1, held.ndim)]
        labels = {others[0]: np.asarray(values.columns)} if isinstance(values, pd.DataFrame) else {}
        index = values.index if isinstance(values, pd.Series | pd.DataFrame) else None
        return xr.DataArray(held, labels, ["row", *others]), index

    def stacked(self, name: str, rows: Any) -> xr.DataArray:
        """Of a list of labelled rows, which are matched to the first by their labels."""
        if not all(isinstance(row, pd.Series | xr.DataArray) for row in rows):
            raise InputError(f"{self.section}: only some rows of {name} have labels; give them to all, or to none")
        return xr.concat([xr.DataArray(row).reset_coords(drop=True) for row in rows], "row", join="outer")

    def reordered(self, name: str, array: xr.DataArray, index: pd.Index, wanted: pd.Index) -> xr.DataArray:
        if index.equals(wanted):
            return array
        if not index.is_unique or set(index) != set(wanted):
            raise InputError(
                f"{self.section}: {name} has another index than the rest; join them with pandas.concat(axis=1), "
                "or pass plain arrays"
            )
        return array.isel(row=index.get_indexer(wanted))

    def cells(self, name: Any, values: Array) -> Array:
        """Of dates or spans. What has no meaning as a number becomes text, which the engine refuses if it is used."""
        where, clock = f"{self.section}, {name}", self.outline.clock
        is_only_time = self.is_time(name) and len(self.outline.time_columns(self.section)) == 1
        if is_only_time and are_dates(values) and clock.starts_at_number:
            raise InputError(f"{where}: these are dates; make time.start a date and set time.unit, or give numbers")
        if is_only_time and are_spans(values):
            if not clock.starts_at_number and clock.unit:
                raise InputError(f"{where}: these are time spans; add the date that they count from")
            return clock.in_units(values, where)
        try:
            if are_dates(values):
                return date_texts(values, where)
            return values.astype(str) if self.is_time(name) else clock.in_units(values, where)
        except InputError:
            if self.is_time(name):
                raise
            return np.full(values.shape, "a date" if are_dates(values) else "a time span that time.unit cannot measure")

    def text(self, frame: pd.DataFrame) -> str:
        """As CSV. An index that has a name or holds times is a column too, and lone dates serve as the time."""
        if isinstance(frame.columns, pd.MultiIndex):
            raise InputError(f"{self.section}: its columns must have plain names")
        if isinstance(frame.index, pd.PeriodIndex):
            frame = frame.set_axis(pd.Index(for_xarray(starts_of(frame.index)), name=frame.index.name))
        if frame.index.names == [None] and holds_times(frame.index) and "time" not in frame.columns:
            frame = frame.rename_axis("time")
        if any(name is not None and name not in frame.columns for name in frame.index.names):
            frame = frame.reset_index()
        columns = [(name, column.reset_index(drop=True)) for name, column in frame.items()]
        dated = [column for _, column in columns if are_dates(np.asarray(column))]
        if len(dated) == 1 and "time" not in map(str.lower, map(str, frame.columns)):
            columns.append(("time", dated[0]))
        written = {}
        for k, (name, column) in enumerate(columns):
            if holds_times(column):
                column = self.cells(name, np.asarray(column))
            written[k] = column.astype(float) if pd.api.types.is_bool_dtype(column.dtype) else column
        # The rows are numbered, since one that began with a # would be a comment.
        return pd.DataFrame(written).to_csv(
            header=[name for name, _ in columns], index_label="row_number_", na_rep="NA"
        )

    def dataset(self, given: xr.Dataset) -> xr.Dataset:
        """One that is stored with just the values that are in memory."""
        variables = {name: each.to_base_variable() for name, each in given.variables.items()}
        timed = [name for name in given.dims if name in variables and are_dates(variables[name].values)]
        if len(timed) == 1 and "time" not in variables:
            variables["time"] = variables[timed[0]]
        rows = {row for name, each in variables.items() if self.is_time(name) for row in each.dims}
        made = {}
        for name, variable in variables.items():
            is_timed = variable.dtype.kind in "mMO" and holds_times(variable.values)
            if is_timed and (self.is_time(name) or rows >= set(variable.dims) or variable.ndim > 1):
                made[name] = xr.Variable(variable.dims, self.cells(name, variable.values))
            elif not is_timed and not isinstance(
                given.indexes.get(name) if name in given.dims else None, pd.MultiIndex
            ):
                made[name] = self.unencoded(name, variable)
        # The engine takes an array without labels or a grid in the order in which it is stored.
        shuffled = {
            name: np.argsort(each.values)
            for name, each in made.items()
            if rows and each.dims == (name,) and name not in rows and set(each.values) == set(range(each.size))
        }
        return xr.Dataset(made).isel(shuffled)

    def unencoded(self, name: Any, variable: xr.Variable) -> xr.Variable:
        """Whole numbers with a packing among their attributes were never decoded, so that still holds for them."""
        packing = [key for key, idle in PACKING.items() if np.any(variable.attrs.get(key, idle) != idle)]
        is_packed = bool(packing) and variable.dtype.kind in "iu"
        if packing and not is_packed:
            warn(
                f"{self.section}, {name}: its attribute {packing[0]} is ignored, since it holds no whole numbers; "
                "if it is still packed, use xarray.decode_cf"
            )
        values = variable.data
        if variable.dtype == object:
            values = np.where(pd.isna(variable.values), np.nan, variable.values)
            values = values.astype(str if any(isinstance(each, str | bytes) for each in values.flat) else float)
        elif not is_packed and variable.dtype.kind in "biuf" and variable.dtype != np.float32:
            values = values.astype(float, copy=False)  # NetCDF takes one value of each whole type to be missing
        kept = (*MEANING, *PACKING, *RANGE) if is_packed else MEANING
        return xr.Variable(variable.dims, values, {key: variable.attrs[key] for key in kept if key in variable.attrs})
