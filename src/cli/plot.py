"""Draw the results of one or more ipf runs."""

import argparse
import csv
import json
import sys
import textwrap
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
MAP = "map"  # the label of axes that have no time along them
RESULT_VERSION = 2
VERDICT_COLOURS = {"doubtful": "#ffe9a8", "lost": "#ffc4c0"}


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


def broken_at_wraps(time: Array, period: float | None, line: Array, *others: Array) -> list[Array]:
    """The times and the series, with a gap wherever `line`, if it is an angle, jumps by over half a turn."""
    jumps = np.flatnonzero(np.abs(np.diff(line)) > (period or np.inf) / 2) + 1
    return [np.insert(time, jumps, time[jumps]), *(np.insert(series, jumps, np.nan) for series in (line, *others))]


def draw_line(axes: Axes, time: Array, values: Array, period: float | None, **style: Any) -> None:
    """A point with no neighbour would be unseen, so it gets a marker."""
    time, values = broken_at_wraps(time, period, wrapped(values, period))
    drawn = np.pad(np.isfinite(values), 1)
    alone = drawn[1:-1] & ~drawn[:-2] & ~drawn[2:]
    axes.plot(time, values, marker="o" if alone.any() else "", markersize=3, markevery=list(alone), **style)


def wrapped(values: Array, period: float | None) -> Array:
    return values - period * np.round(values / period) if period else values


def verdict_of(folder: Path) -> tuple[str, str]:
    """The trust, and the gravest warning. Results of version 1 have no verdict, and pass for good."""
    if (folder / "result.h5").exists():
        with h5py.File(folder / "result.h5") as file:
            said = {"trust": text_of(file, "trust", "good"), "warnings": json.loads(text_of(file, "warnings", "[]"))}
    else:
        summary = folder / "summary.json"
        said = json.loads(summary.read_text(encoding="utf-8")) if summary.exists() else {}
    return said.get("trust", "good"), next(iter(said.get("warnings", [])), "")


def text_of(file: Any, attribute: str, default: str) -> str:
    value = file.attrs.get(attribute, default)
    return value.decode(errors="replace") if isinstance(value, bytes) else value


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
            self.has_particles = "ess" in file and text_of(file, "method", "") not in ("kalman", "local", "letkf")
        for name in ("time", "forecast_time", "field_time", "row"):
            if self.dated and name in self.values:
                self.values[name] = np.round(self.values[name] * 1000).astype("int64").astype("datetime64[ms]")
        self.time = self.values["time"]
        self.field_time = self.values.get("field_time", self.time)
        self.row_time = self.values.get("row", self.time)
        self.periods: dict[str, float] = self.layout.get("periods", {})

    def rows(self, observation: dict[str, Any], part: str) -> Array:
        """One of an observation's variables, along `row_time`; or None."""
        return self.values.get(f"{observation['name']}_{part}{'_rows' if 'row' in self.values else ''}")

    def scaled_innovations(self, observation: dict[str, Any]) -> Array:
        observed, predicted, sd = (self.rows(observation, part) for part in ("observed", "predicted", "predicted_sd"))
        with np.errstate(all="ignore"):
            if observation.get("lognormal"):
                return np.log(observed / predicted) * predicted / sd
            return self.rows(observation, "innovation") / sd

    def draw_band(self, axes: Axes, state: str, forecast: bool, label: str) -> None:
        name, time = (state + "_forecast", self.values["forecast_time"]) if forecast else (state, self.time)
        period = self.periods.get(state)
        mean = wrapped(self.values[name + "_mean"], period)
        if name + "_quantiles" in self.values:
            quantiles = self.values[name + "_quantiles"]
            if period:  # on the mean's own turn
                quantiles = mean[:, None] + wrapped(quantiles - mean[:, None], period)
            bands = [(quantiles[:, 0], quantiles[:, 4]), (quantiles[:, 1], quantiles[:, 3])]
        else:
            sd = self.values[name + "_sd"]
            bands = [(mean - z * sd, mean + z * sd) for z in (1.645, 0.674)]
        for band in bands:
            times, _, low, high = broken_at_wraps(time, period, mean, *band)
            axes.fill_between(times, low, high, color=self.colour, alpha=0.17, linewidth=0)
        style = "--" if forecast else "-"
        draw_line(axes, time, mean, period, linestyle=style, color=self.colour, linewidth=1.3, label=label)

    def draw_state(self, axes: Axes, name: str) -> None:
        period = self.periods.get(name)
        if name + "_paths" in self.values:
            weights = np.exp(self.values["log_weight"] - self.values["log_weight"].max())
            chosen = np.searchsorted(np.cumsum(weights), (np.arange(12) + 0.5) / 12 * weights.sum())
            for path in self.values[name + "_paths"][:, chosen].T:
                draw_line(axes, self.time, path, period, color="0.35", linewidth=0.5)
        self.draw_band(axes, name, forecast=False, label=self.label or "mean, with 50% and 90% bands")
        if (smoothed := self.values.get(name + "_smoothed_mean")) is not None:
            colour, label = self.colour if self.label else "C1", f"{self.label} smoothed".strip()
            draw_line(axes, self.time, smoothed, period, linestyle="-.", color=colour, label=label)
        if name + "_forecast_mean" in self.values:
            self.draw_band(axes, name, forecast=True, label=f"{self.label} forecast".strip())

    def draw_prediction(self, axes: Axes, observation: dict[str, Any]) -> None:
        """The 90% band of each row: a bar where rows share a time, since their predictions may differ."""
        if (predicted := self.rows(observation, "predicted")) is None:
            return
        seen, period = np.isfinite(predicted), observation.get("period")
        centre, reach = wrapped(predicted[seen], period), 1.645 * self.rows(observation, "predicted_sd")[seen]
        time, centre, reach = broken_at_wraps(self.row_time[seen], period, centre, reach)
        low, high = centre - reach, centre + reach
        if observation.get("lognormal"):
            low, high = centre * np.exp(-reach / centre), centre * np.exp(reach / centre)
        if "row" in self.values:
            axes.vlines(time, low, high, color=self.colour, alpha=0.2, linewidth=3)
        else:
            axes.fill_between(time, low, high, color=self.colour, alpha=0.2, linewidth=0)

    def draw_observed(self, axes: Axes, observation: dict[str, Any], in_state_units: bool) -> None:
        if (values := self.rows(observation, "observed")) is not None:
            period = self.periods.get(observation["state"]) if in_state_units else observation.get("period")
            shown = wrapped(np.exp(values) if in_state_units and observation["in_logs"] else values, period)
            size = 4 if len(values) < 300 else 1.5
            axes.plot(self.row_time, shown, ".", color="black", markersize=size, label="observed")


def state_panel(runs: list[Run], name: str, truth: Columns) -> Panel:
    def draw(axes: Axes) -> None:
        for run in runs:
            if name + "_mean" in run.values:
                run.draw_state(axes, name)
        if name in truth:
            path, period = numbers(truth[name]), runs[0].periods.get(name)
            draw_line(axes, times_in(truth["time"]), path, period, color="C3", linewidth=0.9, label="truth")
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


def map_panel(run: Run, name: str, values: Array, title: str, colours: str) -> Panel:
    """A field at the last time; of three axes, its first layer."""

    def draw(axes: Axes) -> None:
        axes.grid(visible=False)
        across, up = run.layout["dimensions"][name][:2]
        if len(values):
            layer = values[-1].reshape(*values.shape[1:3], -1)[:, :, 0]
            mesh = axes.pcolormesh(run.values[across], run.values[up], layer.T, cmap=colours, shading="nearest")
            axes.figure.colorbar(mesh, ax=axes, pad=0.01)
        axes.set(xlabel=literal(across), ylabel=f"{title}, at the end\n{literal(up)}", label=MAP)

    return draw


def field_panels(runs: list[Run], name: str, truth: Columns) -> list[Panel]:
    shape = runs[0].values[name + "_mean"].shape[1:]

    def panel(run: Run, time: Array, values: Array, title: str, colours: str) -> Panel:
        if len(shape) > 1:
            return map_panel(run, name, values, title, colours)
        return field_panel(time, values, title, colours)

    panels = [
        panel(run, run.field_time, run.values[f"{name}_{part}"], f"{run.label} {literal(name)} {part}".strip(), colours)
        for run in runs
        for part, colours in (("mean", "viridis"), ("sd", "magma"))
        if name + "_mean" in run.values
    ]
    elements = [numbers(cells) for column, cells in truth.items() if column.startswith(name + "[")]
    if len(elements) == np.prod(shape):
        values = np.array(elements).T.reshape(-1, *shape)
        panels.insert(0, panel(runs[0], times_in(truth["time"]), values, f"{literal(name)} truth", "viridis"))
    return panels


def observation_panel(runs: list[Run], observation: dict[str, Any]) -> Panel:
    def draw(axes: Axes) -> None:
        for run in runs:
            run.draw_prediction(axes, observation)
        runs[0].draw_observed(axes, observation, in_state_units=False)
        axes.set_ylabel(f"{literal(observation['name'])}\nand its prediction")

    return draw


def diagnostic_panels(runs: list[Run]) -> list[Panel]:
    def draw_innovations(axes: Axes) -> None:
        for run in runs:
            for observation in run.layout["observations"][:MOST_PANELS]:
                if run.rows(observation, "innovation") is not None:
                    scaled = run.scaled_innovations(observation)
                    shown = scaled if scaled.ndim == 1 else scaled.reshape(-1, np.prod(scaled.shape[1:]))[:, :100]
                    axes.plot(run.row_time, shown, ".", color=run.colour, markersize=3)
        axes.axhspan(-2, 2, color="0.5", alpha=0.12, linewidth=0)
        axes.set_ylabel("innovation\n/ predicted sd")

    def draw_ess(axes: Axes) -> None:
        for run in runs:
            if run.has_particles:
                axes.plot(run.time, run.values["ess"], color=run.colour, linewidth=1, label=run.label or None)
        axes.set_ylim(bottom=0)
        axes.set_ylabel("effective\nsample size")

    if "ess" not in runs[0].values:  # a bridge
        return []
    return [draw_innovations, draw_ess] if any(run.has_particles for run in runs) else [draw_innovations]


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


def announce_verdicts(figure: Figure, folders: list[Path]) -> None:
    """Makes room above the panels for each result that is not good."""
    verdicts = {folder: verdict for folder in folders if (verdict := verdict_of(folder))[0] != "good"}
    lines = []
    for folder, (trust, warning) in verdicts.items():
        whose = f" of {folder}" if len(folders) > 1 else ""
        lines += textwrap.wrap(f"The result{whose} is {trust.upper()}. {warning}", 100, max_lines=5)
    if lines:
        worst = "lost" if any(trust == "lost" for trust, _ in verdicts.values()) else "doubtful"
        box = {"facecolor": VERDICT_COLOURS[worst], "linewidth": 0, "pad": 2}
        figure.suptitle(literal("\n".join(lines)), fontsize=10.5, multialignment="left", bbox=box)
        figure.set_figheight(figure.get_figheight() + 0.18 * len(lines))


def share_time(column: list[Axes], across: str) -> None:
    drawn = [axes.get_xlim() for axes in column if axes.has_data()] or [(0, 1)]
    dated = any(isinstance(axes.xaxis.get_major_locator(), dates.DateLocator) for axes in column)
    for axes in column:
        if dated:
            axes.xaxis_date()
            axes.xaxis.set_major_formatter(dates.ConciseDateFormatter(axes.xaxis.get_major_locator()))
        axes.set_xlim(np.min(drawn), np.max(drawn))
        axes.tick_params(labelbottom=axes is column[-1])
        axes.xaxis.offsetText.set_visible(axes is column[-1])
    if not dated:
        column[-1].set_xlabel(across)


def compose(panels: list[Panel], across: str) -> Figure:
    figure = Figure(figsize=(9, 0.8 + (1.7 if len(panels) > 2 else 3) * len(panels)), constrained_layout=True)
    column = figure.subplots(len(panels), squeeze=False)[:, 0]
    legend: dict[str, Any] = {}
    for panel, axes in zip(panels, column, strict=True):
        axes.grid(alpha=0.25)
        panel(axes)
        handles, labels = axes.get_legend_handles_labels()
        legend.update(zip(labels, handles, strict=True))
    if legend:
        column[0].legend(legend.values(), legend.keys(), loc="lower left", bbox_to_anchor=(0, 1), ncol=5, frameon=False)
    timed = [axes for axes in column if axes.get_label() != MAP]
    if timed:
        share_time(timed, across)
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
        figure = compose(*choose_panels(options))
        announce_verdicts(figure, options.folders)
        figure.savefig(target, dpi=120)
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
