"""Between ipf's CSV files, where an array's elements are columns such as u[3,4]_mean, and datasets."""

import itertools
import re
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from .dates import for_xarray, parsed_dates


def read_table(path: Path) -> pd.DataFrame:
    table = pd.read_csv(path, float_precision="round_trip", keep_default_na=False, na_values=[""])
    if "time" in table and not pd.api.types.is_numeric_dtype(table["time"]):
        table["time"] = for_xarray(parsed_dates(table["time"].tolist()))
    return table


def as_dataset(table: pd.DataFrame, along: str) -> xr.Dataset:
    arrays: dict[tuple[str, str], dict[str, str]] = {}
    variables: dict[str, Any] = {}
    for column in table.columns.drop("time"):
        if element := re.fullmatch(r"([^[]+)\[(.*)\]([^]]*)", column):
            arrays.setdefault((element[1], element[3]), {})[column] = element[2]
        else:
            variables[column] = ((along,), table[column].to_numpy())
    coordinates: dict[str, Any] = {"time": ((along,), table["time"].to_numpy())}
    for (name, ending), elements in arrays.items():
        is_numbered = all(re.fullmatch(r"\d+(,\d+)*", each) for each in elements.values())
        subscripts = [tuple(map(int, each.split(","))) if is_numbered else (each,) for each in elements.values()]
        axes = [list(dict.fromkeys(along_one)) for along_one in zip(*subscripts, strict=True)]
        names = [f"{name}_index{k or ''}" for k in range(len(axes))]
        coordinates.update(zip(names, axes, strict=True))
        values = table[list(elements)].to_numpy(float).reshape(len(table), *map(len, axes))
        variables[name + ending] = ((along, *names), values, {"columns": f"{name}[{{}}]{ending}"})
    return xr.Dataset(variables, coordinates)


def as_columns(simulation: xr.Dataset) -> pd.DataFrame:
    """The observations of what `simulate` gave, as it wrote them."""
    times = simulation["row_time" if "row_time" in simulation else "time"]
    parts = [pd.DataFrame({"time": np.atleast_1d(times.values)})]
    for name, variable in simulation.data_vars.items():
        # Attributes are stale if the variable was renamed, or made from another.
        pattern = variable.attrs.get("columns", str(name))
        is_original = str(name).removesuffix("_observed") == pattern.replace("[{}]", "").removesuffix("_observed")
        if (is_original and variable.attrs.get("role") == "truth") or not set(times.dims) <= set(variable.dims):
            continue
        variable = variable.transpose(*times.dims, *sorted(set(variable.dims) - set(times.dims), key=str))
        others = variable.dims[times.ndim :]
        pattern = pattern if is_original and ("{}" in pattern) == bool(others) else f"{name}{'[{}]' if others else ''}"
        places = itertools.product(*(variable[axis].values for axis in others))
        columns = [pattern.replace("{}", ",".join(map(str, each))) for each in places]
        parts.append(pd.DataFrame(variable.values.reshape(times.size, -1), columns=columns))
    return pd.concat(parts, axis=1)
