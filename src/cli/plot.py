"""Draw the results of one or more ipf runs."""

import argparse
import csv
import json
import sys
from collections.abc import Callable
from pathlib import Path
from typing import Any

import h5py
import matplotlib
import numpy as np
from matplotlib import dates
from matplotlib.axes import Axes
from matplotlib.figure import Figure

Array = Any
Columns = dict[str, list[str]]
Panel = Callable[[Axes], None]

FORMATS = ("png", "pdf", "svg")
MOST_PANELS = 12
RESULT_VERSION = 2


class BadInputError(Exception):
    """Something that the user can mend."""


def literal(text: str) -> str:
    """Keep matplotlib from reading a user's text as mathematics, or hiding it for a leading underscore."""
    return ("\u200b" if text.startswith("_") else "") + text.replace("$", r"\$")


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
        return np.array(cells, dtype="datetime64[ms]")


class Run:
    """One folder's result.h5."""

    def __init__(self, folder: Path, label: str, colour: str) -> None:
        self.label = label
        self.colour = colour
        with h5py.File(folder / "result.h5") as file:
            if file.attrs["format_version"] > RESULT_VERSION:
                raise BadInputError(f"{folder} was written by a newer ipf; plot it with that")
            self.layout = json.loads(file.attrs["layout"])
            self.values = {name: file[name][()] for name in file if not name.endswith("_particles")}
            self.dated = "units" in file["time"].attrs
        for name in ("time", "forecast_time"):
            if self.dated and name in self.values:
                self.values[name] = np.round(self.values[name] * 1000).astype("int64").astype("datetime64[ms]")
        self.time = self.values["time"]

    def draw_band(self, axes: Axes, name: str, time: Array, style: str, label: str) -> None:
        mean = self.values[name + "_mean"]
        if name + "_quantiles" in self.values:
            quantiles = self.values[name + "_quantiles"]
            bands = [(quantiles[:, 0], quantiles[:, 4]), (quantiles[:, 1], quantiles[:, 3])]
        else:
            sd = self.values[name + "_sd"]
            bands = [(mean - z * sd, mean + z * sd) for z in (1.645, 0.674)]
        for low, high in bands:
            axes.fill_between(time, low, high, color=self.colour, alpha=0.17, linewidth=0)
        axes.plot(
            time, mean, style, color=self.colour, linewidth=1.3, label=label, marker="o" if len(time) == 1 else ""
        )

    def draw_state(self, axes: Axes, name: str) -> None:
        if name + "_paths" in self.values:
            weights = np.exp(self.values["log_weight"] - self.values["log_weight"].max())
            chosen = np.searchsorted(np.cumsum(weights), (np.arange(12) + 0.5) / 12 * weights.sum())
            axes.plot(self.time, self.values[name + "_paths"][:, chosen], color="0.35", linewidth=0.5)
        self.draw_band(axes, name, self.time, "-", self.label or "mean, with 50% and 90% bands")
        if name + "_smoothed_mean" in self.values:
            smoothed = self.values[name + "_smoothed_mean"]
            axes.plot(
                self.time,
                smoothed,
                "-.",
                color=self.colour if self.label else "C1",
                label=f"{self.label} smoothed".strip(),
            )
        if name + "_forecast_mean" in self.values:
            self.draw_band(
                axes, name + "_forecast", self.values["forecast_time"], "--", f"{self.label} forecast".strip()
            )

    def draw_observed(self, axes: Axes, observation: dict[str, Any], in_state_units: bool) -> None:
        if (values := self.values.get(observation["name"] + "_observed")) is not None:
            shown = np.exp(values) if in_state_units and observation["in_logs"] else values
            axes.plot(
                self.time, shown, ".", color="black", markersize=4 if len(values) < 300 else 1.5, label="observed"
            )


def state_panel(runs: list[Run], name: str, truth: Columns) -> Panel:
    def draw(axes: Axes) -> None:
        for run in runs:
            if name + "_mean" in run.values:
                run.draw_state(axes, name)
        if name in truth:
            axes.plot(times_in(truth["time"]), numbers(truth[name]), color="C3", linewidth=0.9, label="truth")
        for observation in runs[0].layout["observations"]:
            if observation.get("state") == name:
                runs[0].draw_observed(axes, observation, in_state_units=True)
        axes.set_ylabel(literal(name))

    return draw


def field_panel(time: Array, values: Array, title: str, colours: str) -> Panel:
    def draw(axes: Axes) -> None:
        axes.grid(visible=False)
        if len(time):
            mesh = axes.pcolormesh(
                time, np.arange(values.shape[1]), values.T, cmap=colours, shading="nearest", rasterized=True
            )
            axes.figure.colorbar(mesh, ax=axes, pad=0.01)
        axes.set_ylabel(f"{title}\nby element")

    return draw


def field_panels(runs: list[Run], name: str, truth: Columns) -> list[Panel]:
    panels = [
        field_panel(run.time, run.values[f"{name}_{part}"], f"{run.label} {literal(name)} {part}".strip(), colours)
        for run in runs
        for part, colours in (("mean", "viridis"), ("sd", "magma"))
        if name + "_mean" in run.values
    ]
    elements = [numbers(cells) for column, cells in truth.items() if column.startswith(name + "[")]
    if elements:
        panels.insert(
            0, field_panel(times_in(truth["time"]), np.array(elements).T, f"{literal(name)} truth", "viridis")
        )
    return panels


def observation_panel(runs: list[Run], observation: dict[str, Any]) -> Panel:
    def draw(axes: Axes) -> None:
        name = observation["name"]
        for run in runs:
            if name + "_predicted" in run.values:
                predicted, reach = run.values[name + "_predicted"], 1.645 * run.values[name + "_predicted_sd"]
                seen = np.isfinite(predicted)
                axes.fill_between(
                    run.time[seen],
                    (predicted - reach)[seen],
                    (predicted + reach)[seen],
                    color=run.colour,
                    alpha=0.2,
                    linewidth=0,
                )
        runs[0].draw_observed(axes, observation, in_state_units=False)
        axes.set_ylabel(f"{literal(name)}\nand its prediction")

    return draw


def diagnostic_panels(runs: list[Run]) -> list[Panel]:
    def draw_innovations(axes: Axes) -> None:
        for run in runs:
            for name in (observation["name"] for observation in run.layout["observations"][:MOST_PANELS]):
                if name + "_innovation" in run.values:
                    scaled = run.values[name + "_innovation"] / run.values[name + "_predicted_sd"]
                    shown = scaled if scaled.ndim == 1 else scaled[:, :100]
                    axes.plot(run.time, shown, ".", color=run.colour, markersize=3)
        axes.axhspan(-2, 2, color="0.5", alpha=0.12, linewidth=0)
        axes.set_ylabel("innovation\n/ predicted sd")

    def draw_ess(axes: Axes) -> None:
        for run in runs:
            if "ess" in run.values:
                axes.plot(run.time, run.values["ess"], color=run.colour, linewidth=1, label=run.label or None)
        axes.set_ylim(bottom=0)
        axes.set_ylabel("effective\nsample size")

    return [draw_innovations, draw_ess] if "ess" in runs[0].values else []


def run_panels(runs: list[Run], wanted: list[str], truth: Columns) -> list[Panel]:
    first = runs[0]
    if any(run.dated != first.dated for run in runs):
        raise BadInputError("some of these runs have dates and some have not; plot them apart")
    if unknown := [name for name in wanted if name not in first.layout["states"]]:
        raise BadInputError(f"there is no state {unknown[0]!r}; the choices are {', '.join(first.layout['states'])}")
    if truth and not {column.split("[")[0] for column in truth} & set(first.layout["states"]):
        print("ipf: warning: the truth has none of these states, so it is not drawn", file=sys.stderr)
    panels: list[Panel] = []
    for name in wanted or first.layout["states"][:MOST_PANELS]:
        is_array = first.values[name + "_mean"].ndim > 1
        panels += field_panels(runs, name, truth) if is_array else [state_panel(runs, name, truth)]
    for observation in first.layout["observations"][:MOST_PANELS]:
        observed = first.values.get(observation["name"] + "_observed")
        if "state" not in observation and observed is not None and observed.ndim == 1:
            panels.append(observation_panel(runs, observation))
    return panels + diagnostic_panels(runs)


def table_panels(tables: dict[str, Columns], across: str, names: list[str]) -> list[Panel]:
    """Columns of trace.csv or twin.csv, with a line for each folder and chain."""

    def panel(name: str) -> Panel:
        def draw(axes: Axes) -> None:
            for label, table in tables.items():
                chains = numbers(table.get("chain", ["0"] * len(table[across])))
                for chain in np.unique(chains) if name in table else []:
                    rows = chains == chain
                    style = ".-" if rows.sum() < 100 else "-"
                    axes.plot(
                        times_in(table[across])[rows],
                        numbers(table[name])[rows],
                        style,
                        linewidth=0.8,
                        label=label or None,
                    )
            axes.set_ylabel(literal(name))

        return draw

    return [panel(name) for name in names[:MOST_PANELS]]


def choose_panels(options: argparse.Namespace) -> tuple[list[Panel], str]:
    folders: list[Path] = options.folders
    named_apart = len({folder.name for folder in folders}) == len(folders)
    labels = [literal(folder.name if named_apart else str(folder)) for folder in folders] if len(folders) > 1 else [""]
    if all((folder / "result.h5").exists() for folder in folders):
        runs = [Run(folder, labels[k], f"C{k if k < 3 else k + 1}") for k, folder in enumerate(folders)]
        truth = options.truth or next((f / "truth.csv" for f in folders if (f / "truth.csv").exists()), None)
        return run_panels(runs, options.state, read_columns(truth) if truth else {}), "time"
    for file, across, endings in (("trace.csv", "iteration", ""), ("twin.csv", "time", ("_error_sd", "_coverage"))):
        if all((folder / file).exists() for folder in folders):
            tables = {labels[k]: read_columns(folder / file) for k, folder in enumerate(folders)}
            names = [name for name in tables[labels[0]] if name.endswith(endings) and name not in (across, "chain")]
            return table_panels(tables, across, names), across
    raise BadInputError(
        f"found no result.h5, trace.csv or twin.csv in {' and '.join(map(str, folders))}; "
        "give folders of one kind, as named by --out (a run writes result.h5 at each checkpoint and at its end)"
    )


def compose(panels: list[Panel], across: str) -> Figure:
    figure = Figure(figsize=(9, 0.8 + (1.7 if len(panels) > 2 else 3) * len(panels)), constrained_layout=True)
    column = figure.subplots(len(panels), sharex=True, squeeze=False)[:, 0]
    legend: dict[str, Any] = {}
    for panel, axes in zip(panels, column, strict=True):
        axes.grid(alpha=0.25)
        panel(axes)
        handles, labels = axes.get_legend_handles_labels()
        legend.update(zip(labels, handles, strict=True))
    if legend:
        column[0].legend(legend.values(), legend.keys(), loc="lower left", bbox_to_anchor=(0, 1), ncol=5, frameon=False)
    locator = column[-1].xaxis.get_major_locator()
    if isinstance(locator, dates.DateLocator):
        column[-1].xaxis.set_major_formatter(dates.ConciseDateFormatter(locator))
    else:
        column[-1].set_xlabel(across)
    figure.align_ylabels()
    return figure


def main() -> int:
    parser = argparse.ArgumentParser(prog="ipf plot", description=__doc__)
    parser.add_argument("folders", metavar="DIR", type=Path, nargs="+", help="several are overlaid")
    parser.add_argument("--out", type=Path, help="a .png, .pdf or .svg file (default: plot.png in the first DIR)")
    parser.add_argument("--truth", type=Path, help="a truth.csv from ipf simulate (default: the one in DIR, if any)")
    parser.add_argument("--state", action="append", default=[], help="draw only this state; may be repeated")
    options = parser.parse_args()
    target: Path = options.out or options.folders[0] / "plot.png"
    try:
        if target.suffix[1:].lower() not in FORMATS:
            raise BadInputError(f"--out {target}: end the name with .png, .pdf or .svg")
        matplotlib.rcParams.update({"font.size": 9, "svg.fonttype": "none", "axes.formatter.useoffset": False})
        compose(*choose_panels(options)).savefig(target, dpi=120)
    except (BadInputError, OSError) as error:
        print(f"ipf: error: {error}", file=sys.stderr)
        return 2
    except (KeyError, ValueError, IndexError) as error:
        print(f"ipf: error: a result or the truth is not as ipf writes it ({error!r})", file=sys.stderr)
        return 2
    print(f"Drew {target}")
    return 0


if __name__ == "__main__":
    sys.exit(main())
