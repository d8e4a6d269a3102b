"""A command's folder as a dataset, and a dataset as a picture."""

import json
import os
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np
import xarray as xr

from .columns import as_dataset, read_table
from .dates import for_xarray, from_xarray
from .errors import InputError
from .plots.sources import Folder, Stored, read_result, read_tables

if TYPE_CHECKING:
    from matplotlib.figure import Figure


def fits_netcdf(attribute: Any) -> bool:
    parts = attribute if isinstance(attribute, list) else [attribute]
    return not any(part is None or isinstance(part, Mapping | list) for part in parts)


class NestedDataset(xr.Dataset):
    """A dataset with dicts among its `attrs`. NetCDF cannot hold those, so they are saved as JSON."""

    __slots__ = ()

    def to_netcdf(self, *arguments: Any, **options: Any) -> Any:
        flat = self.copy()
        flat.attrs = {key: each if fits_netcdf(each) else json.dumps(each) for key, each in self.attrs.items()}
        return xr.Dataset.to_netcdf(flat, *arguments, **options)


def dataset_of(stored: Stored) -> xr.Dataset:
    variables = {
        name: (stored.dimensions[name], for_xarray(values), stored.notes[name])
        for name, values in stored.values.items()
    }
    dataset = xr.Dataset(variables, attrs=stored.attributes)
    for variable in (each for each in dataset.variables.values() if each.dtype.kind == "M"):
        years = variable.values[~np.isnat(variable.values)].astype("datetime64[Y]").astype(int)
        if years.size and np.ptp(years) > 290:  # xarray would count nanoseconds from the first date, and overflow
            variable.encoding = {"units": "seconds since 1970-01-01", "dtype": "float64"}
    return dataset


def simulation_in(folder: Path) -> xr.Dataset:
    truth, rows = read_table(folder / "truth.csv"), read_table(folder / "observations.csv")
    states, observed = as_dataset(truth, "time"), as_dataset(rows, "time" if len(rows) == len(truth) else "row")
    for name, variable in states.data_vars.items():
        variable.attrs = {"columns": name, **variable.attrs, "role": "truth"}
    for name in set(states.variables) & set(observed.variables) - {"time"}:
        observed[name].attrs.setdefault("columns", name)
        observed = observed.rename({name: f"{name}_observed"})
    observed = observed.rename(time="row_time") if "row" in observed.dims else observed
    return states.merge(observed).assign_attrs(command="simulate")


def fit_in(folder: Path, summary: dict[str, Any]) -> xr.Dataset:
    """Chains lie along `chain` and `draw`, without their warm-up, which is how ArviZ takes a posterior."""
    estimates = summary.get("parameters", {})
    if "warm_up" not in summary:
        errors = {f"{name}_standard_error": value for name, value in summary.get("standard_error", {}).items()}
        return xr.Dataset(
            {name: float(np.nan if value is None else value) for name, value in (estimates | errors).items()}
        )
    trace = read_table(folder / "trace.csv")
    draws = trace[trace["iteration"] >= trace["iteration"].min() + summary["warm_up"]]
    chains = {name: draws.pivot(index="chain", columns="iteration", values=name).to_numpy() for name in estimates}
    sizes = dict(zip(("chain", "draw"), map(np.arange, next(iter(chains.values())).shape), strict=True))
    return xr.Dataset({name: (("chain", "draw"), values) for name, values in chains.items()}, sizes)


def open(folder: str | os.PathLike[str]) -> xr.Dataset:
    """Reads the results that any command left in a folder. The summary's figures are the dataset's `attrs`."""
    folder = Path(folder)
    summary = json.loads((folder / "summary.json").read_bytes()) if (folder / "summary.json").exists() else {}
    if (folder / "result.h5").exists():
        result = dataset_of(read_result(folder / "result.h5"))
    elif (folder / "twin.csv").exists():
        result = as_dataset(read_table(folder / "twin.csv"), "time")
    elif summary.get("command") == "fit":
        result = fit_in(folder, summary)
    elif (folder / "truth.csv").exists():
        return simulation_in(folder)
    else:
        raise InputError(f"{folder} holds no results; give the folder that was named as `out`")
    # What NetCDF cannot hold is left out or changed, so that to_netcdf works.
    for key, value in summary.items():
        if key not in ("phases", "per_rank"):
            result.attrs[key] = np.nan if value is None else (int(value) if isinstance(value, bool) else value)
    if not all(map(fits_netcdf, result.attrs.values())):
        result = NestedDataset(result.data_vars, result.coords, result.attrs)
    result.encoding["tables"] = read_tables(folder)
    return result


def source_of(result: xr.Dataset | str | os.PathLike[str], name: str) -> Folder:
    if not isinstance(result, xr.Dataset):
        return Folder.at(Path(result))
    values = {str(key): from_xarray(variable.values) for key, variable in result.variables.items()}
    dimensions = {str(key): tuple(map(str, variable.dims)) for key, variable in result.variables.items()}
    notes = {str(key): variable.attrs for key, variable in result.variables.items()}
    stored = Stored(values, dimensions, notes, result.attrs) if "layout" in result.attrs else None
    return Folder(Path(name), stored, result.encoding.get("tables", {}), result.attrs)


def plot(
    result: xr.Dataset | str | os.PathLike[str],
    *others: xr.Dataset | str | os.PathLike[str],
    truth: xr.Dataset | None = None,
    states: str | Sequence[str] = (),
    track: tuple[str, str] | None = None,
    time: Any = None,
    labels: Sequence[str] = (),
) -> "Figure":
    """Draws a result, or several over each other, and returns the figure.

    `truth` is what `simulate` gave. `states` picks states, or elements such as "x[3]". `track` names two to draw
    against each other. `time` chooses the moment that maps show; the default is the last.
    """
    from matplotlib import pyplot

    from .plots.figure import Choices, draw
    from .plots.sources import BadInputError, Truth

    names = [*labels, *(f"result {k + 1}" for k in range(len(labels), 1 + len(others)))]
    known = None
    if truth is not None:
        arrays = {str(name): each for name, each in truth.data_vars.items() if each.attrs.get("role") == "truth"}
        known = Truth(from_xarray(truth["time"].values), {name: each.values for name, each in arrays.items()})
    choices = Choices(
        [states] if isinstance(states, str) else list(states), track, None if time is None else str(time), known
    )
    figure = pyplot.figure()
    try:
        draw(figure, [source_of(each, name) for each, name in zip((result, *others), names, strict=True)], choices)
    except BadInputError as error:
        pyplot.close(figure)
        raise InputError(str(error)) from None
    if "inline" in pyplot.get_backend():  # or a notebook would show it twice
        pyplot.close(figure)
    return figure
