"""Long arrays as heat maps along time, and fields as maps."""

from typing import Any

import numpy as np
from matplotlib.axes import Axes

from .run import Run, literal
from .series import Panel
from .sources import Array, BadInputError, Truth, times_in

MOST_CELLS = 2000  # along an axis; a picture has no more pixels
MOST_SENSORS = 2000  # more would hide the field


def paint(axes: Axes, across: Array, up: Array, values: Array, **style: Any) -> None:
    axes.grid(visible=False)
    if values.size:
        columns, rows = (slice(None, None, 1 + length // MOST_CELLS) for length in values.shape)
        mesh = axes.pcolormesh(
            across[columns], up[rows], values[columns, rows].T, shading="nearest", rasterized=True, **style
        )
        axes.figure.colorbar(mesh, ax=axes, pad=0.01)


def heat_panels(run: Run, name: str, truth: Truth | None) -> list[Panel]:
    points = run.values[run.axes_of(name)[0]]
    up = np.arange(len(points)) if points.dtype.kind in "UO" else points

    def panel(time: Array, values: Array, title: str, colours: str) -> Panel:
        def draw(axes: Axes) -> None:
            widest = 2 * np.nanquantile(values, 0.9) if colours == "magma" and values.size else np.inf
            paint(axes, time, up, values, cmap=colours, vmax=widest if np.nanmax(values, initial=0) > widest else None)
            axes.set_ylabel(f"{title}\nby element")

        return draw

    title = f"{run.label} {literal(name)}".strip()
    time = run.time_of(name + "_mean")
    panels = [
        panel(time, run.values[f"{name}_{part}"], f"{title} {part}", colours)
        for part, colours in (("mean", "viridis"), ("sd", "magma"))
    ]
    values = truth.of(name, (len(up),)) if truth else None
    if truth is not None and values is not None:
        panels.insert(0, panel(truth.time, values, f"{literal(name)} truth", "viridis"))
    return panels


def sensors_at(run: Run, state: str, time: Any, kept: list[int]) -> list[tuple[Array, Array]]:
    """Where values were taken, along the two axes that are drawn."""
    found = []
    for observation in run.layout["observations"]:
        name, axes = observation["name"], run.axes_of(state)
        places: list[Array] = [run.values.get(f"{column}_rows") for column in observation.get("places", [])]
        if len(places) == len(axes) and all(each is not None for each in places):
            now = (run.row_time == time) & np.isfinite(run.values[name + "_observed_rows"])
            found.append((places[kept[0]][now], places[kept[1]][now]))
        lines = [
            each for k in kept for each in observation.get("dimensions", []) if each in (axes[k], f"{name}_{axes[k]}")
        ]
        if len(lines) == len(observation.get("dimensions", [])) == 2:
            values = run.values[name + "_observed"][run.time_of(name + "_observed") == time]
            across, up = np.nonzero(np.isfinite(values[0] if lines == observation["dimensions"] else values[0].T))
            found.append((run.values[lines[0]][across], run.values[lines[1]][up]))
    return [each for each in found if len(each[0]) < MOST_SENSORS]


def drawn_axes(run: Run, name: str) -> list[int]:
    """Eastward and northward, where the names tell; otherwise the first two."""
    words = [axis.removeprefix(name + "_").lower() for axis in run.axes_of(name)]
    east, north = (
        [k for k, word in enumerate(words) if word.startswith(starts)] for starts in (("lon", "x"), ("lat", "y"))
    )
    return [east[0], north[0]] if east and north else [0, 1]


def map_panels(run: Run, name: str, truth: Truth | None, when: str | None) -> list[Panel]:
    """Side by side, at one time. Of three axes, the layer that is best known."""
    times, means, sds = run.time_of(name + "_mean"), run.values[name + "_mean"], run.values[name + "_sd"]
    if not len(times):
        return []
    try:
        index = int(np.argmin(abs(times - times_in([when])[0]))) if when else -1
    except (TypeError, ValueError):
        raise BadInputError(
            f"{when!r} is not a time of this run; give {'a date' if run.dated else 'a number'}"
        ) from None
    kept = drawn_axes(run, name)
    across, up = (run.axes_of(name)[k] for k in kept)

    def layers(values: Array) -> Array:
        return np.moveaxis(values, kept, (0, 1)).reshape(len(run.values[across]), len(run.values[up]), -1)

    with np.errstate(all="ignore"):
        sd_left = np.nansum(layers(sds[index]), (0, 1)) / np.nansum(layers(sds[0]), (0, 1))
    layer = int(np.argmin(np.nan_to_num(sd_left, nan=np.inf)))
    moment = np.datetime_as_string(times[index], "auto") if run.dated else f"time {times[index]:g}"
    moment += f", layer {layer}" if means.ndim > 3 else ""
    fields = {"mean": layers(means[index])[..., layer], "sd": layers(sds[index])[..., layer]}
    known = truth.of(name, means.shape[1:]) if truth else None
    if truth and known is not None and times[index] in truth.time:
        fields = {"truth": layers(known[truth.time == times[index]][0])[..., layer], **fields}
    shown = np.array([values for part, values in fields.items() if part != "sd"])

    def panel(part: str) -> Panel:
        def draw(axes: Axes) -> None:
            limits = {} if part == "sd" else {"vmin": np.nanmin(shown), "vmax": np.nanmax(shown)}
            colours = "magma" if part == "sd" else "viridis"
            paint(axes, run.values[across], run.values[up], fields[part], cmap=colours, **limits)
            for east, north in sensors_at(run, name, times[index], kept) if part != "truth" else []:
                size = 24 if len(east) < 50 else 5
                axes.scatter(east, north, s=size, c="white", edgecolors="black", linewidths=0.6, label="sensors")
            axes.set(xlabel=literal(across), ylabel=literal(up))
            axes.set_title(f"{run.label} {literal(name)} {part}, {moment}".strip(), fontsize="medium")
            axes.set_box_aspect(np.clip(len(run.values[up]) / len(run.values[across]), 0.5, 1.2))

        return draw

    return [panel(part) for part in fields]
