"""Panels along time: states with their bands, observations with their predictions, and diagnostics."""

from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
from matplotlib.axes import Axes

from .run import Z95, Element, Run, Series, literal, wrapped
from .sources import Array, Truth

Panel = Callable[[Axes], None]
MOST_PANELS = 12
WIDE_START = 5  # times the median width; bands before the first narrower one do not set the limits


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


def draw_series(axes: Axes, series: Series, period: float | None, bands: int = 2, **style: Any) -> None:
    mean = wrapped(series.mean, period)
    quantiles = mean[:, None] + wrapped(series.quantiles - mean[:, None], period)  # on the mean's own turn
    for low, high in [(0, 4), (1, 3)][:bands]:
        times, _, lows, highs = broken_at_wraps(series.time, period, mean, quantiles[:, low], quantiles[:, high])
        axes.fill_between(times, lows, highs, color=style["color"], alpha=0.17, linewidth=0)
    draw_line(axes, series.time, mean, period, linewidth=1.3, **style)


def draw_points(axes: Axes, time: Array, values: Array, **style: Any) -> None:
    usual = {"color": "black", "markersize": 4 if len(values) < 300 else 1.5, "label": "observed"}
    axes.plot(time, values, ".", **(usual | style))


def leave_out_wide_start(axes: Axes, bands: Sequence[tuple[Array, Array]], others: Sequence[Array]) -> None:
    """A wide prior would flatten all that follows, so the limits are set without it."""
    kept, is_cut = list(others), False
    for low, high in bands:
        widths = high - low
        usual = np.nanmedian(widths) if np.isfinite(widths).any() else 0
        first = int(np.argmax(widths <= WIDE_START * usual)) if usual > 0 else 0
        kept, is_cut = [*kept, low[first:], high[first:]], is_cut or np.isfinite(widths[:first]).any()
    values = np.concatenate([np.ravel(each) for each in kept] or [[]])
    if is_cut and np.isfinite(values).any():
        low, high = np.nanmin(values), np.nanmax(values)
        axes.set_ylim(low - 0.08 * (high - low), high + 0.08 * (high - low))


def true_path(run: Run, element: Element, truth: Truth | None) -> Array | None:
    values = truth and truth.of(element.state, run.values[element.state + "_mean"].shape[1:])
    return None if values is None else element.of(values)


def draw_estimates(axes: Axes, run: Run, element: Element, colour: str, label: str, bands: int) -> list[Series]:
    period = run.periods.get(element.state)
    filtered, forecast = run.filtered(element), run.series(element, "_forecast")
    if filtered is None:
        return []
    if (paths := run.values.get(element.title + "_paths")) is not None:
        weights = np.exp(run.values["log_weight"] - run.values["log_weight"].max())
        for path in paths[:, np.searchsorted(np.cumsum(weights), (np.arange(12) + 0.5) / 12 * weights.sum())].T:
            draw_line(axes, run.time, path, period, color="0.35", linewidth=0.5)
    draw_series(axes, filtered, period, bands, color=colour, label=label)
    is_alone = bands == 2

    def named(kind: str) -> str | None:
        return f"{run.label} {kind}".strip() if is_alone else None

    if (smoothed := run.values.get(element.state + "_smoothed_mean")) is not None:
        own = "C1" if is_alone and not run.label else colour
        draw_line(axes, run.time, element.of(smoothed), period, linestyle="-.", color=own, label=named("smoothed"))
    if forecast is not None:
        parts = ("time", "mean", "quantiles")
        forecast = Series(*(np.concatenate([getattr(filtered, part)[-1:], getattr(forecast, part)]) for part in parts))
        draw_series(axes, forecast, period, bands, color=colour, linestyle="--", label=named("forecast"))
    return [filtered] if forecast is None else [filtered, forecast]


def state_panel(runs: list[Run], elements: list[Element], truth: Truth | None) -> Panel:
    """One element, with a colour for each run; or a few of one run, with a colour for each."""
    first, is_one = runs[0], len(elements) == 1
    period = first.periods.get(elements[0].state)

    def draw(axes: Axes) -> None:
        drawn, others = [], []
        for k, element in enumerate(elements):
            colour = None if is_one else f"C{k}"
            for run in runs:
                label = (run.label or "mean, with 50% and 90% bands") if is_one else literal(element.title)
                drawn += draw_estimates(axes, run, element, colour or run.colour, label, 2 if is_one else 1)
            if truth and (path := true_path(first, element, truth)) is not None:
                style: dict[str, Any] = (
                    {"color": "C3", "label": "truth"} if is_one else {"color": colour, "linestyle": ":"}
                )
                draw_line(axes, truth.time, path, period, linewidth=0.9, **style)
                others.append(wrapped(path, period))
            others += [
                element.of(run.values[name]) for run in runs if (name := f"{element.state}_smoothed_mean") in run.values
            ]
            for time, values in first.seen_of(element):
                draw_points(axes, time, wrapped(values, period), **({} if is_one else {"color": colour, "label": None}))
                others.append(wrapped(values, period))
        if not period:
            leave_out_wide_start(axes, [(series.quantiles[:, 0], series.quantiles[:, 4]) for series in drawn], others)
        axes.set_ylabel(literal(elements[0].title if is_one else f"{first.label} {elements[0].state}".strip()))
        if not is_one:
            styles = {line.get_linestyle() for line in axes.lines}
            for dashes, meaning in ((":", "truth"), ("-.", "smoothed"), ("--", "forecast")):
                if dashes in styles:
                    axes.plot([], [], dashes, color="black", label=meaning)
            axes.legend(loc="upper left", bbox_to_anchor=(1, 1), frameon=False)

    return draw


def predicted_band(centre: Array, sd: Array, observation: dict[str, Any]) -> list[Array]:
    """At 5 and 95%. For what cannot be negative it is that of a gamma distribution (Wilson and Hilferty 1931)."""
    with np.errstate(all="ignore"):
        share = sd / centre
        if observation.get("lognormal"):
            return [centre * np.exp(z * share) for z in (-Z95, Z95)]
        if observation.get("positive"):
            share = np.minimum(np.nan_to_num(share), 2.5)  # past this the formula's upper end falls again
            return [centre * np.maximum(0, 1 - share**2 / 9 + z * share / 3) ** 3 for z in (-Z95, Z95)]
    return [centre - Z95 * sd, centre + Z95 * sd]


def observation_panel(runs: list[Run], observation: dict[str, Any]) -> Panel:
    """The 90% band of each row: a bar where rows share a time, since their predictions may differ."""
    period, sites = observation.get("period"), runs[0].sites_of(observation) if len(runs) == 1 else None

    def draw(axes: Axes) -> None:
        bands = []
        for run in runs:
            if (predicted := run.rows(observation, "predicted")) is not None:
                seen = np.isfinite(predicted)
                centre, sd = wrapped(predicted[seen], period), run.rows(observation, "predicted_sd")[seen]
                time, centre, sd = broken_at_wraps(run.row_time[seen], period, centre, sd)
                low, high = predicted_band(centre, sd, observation)
                paint = axes.vlines if "row" in run.values else axes.fill_between
                colour = [f"C{site:.0f}" for site in sites[seen]] if sites is not None and not period else run.colour
                paint(time, low, high, color=colour, alpha=0.2, linewidth=3 if "row" in run.values else 0)
                bands.append((low, high))
        values = wrapped(runs[0].rows(observation, "observed"), period)
        for site in [] if sites is None else np.unique(sites[np.isfinite(sites)]):  # in the colours of their states
            draw_points(axes, runs[0].row_time[sites == site], values[sites == site], color=f"C{site:.0f}", label=None)
        if sites is None:
            draw_points(axes, runs[0].row_time, values)
        leave_out_wide_start(axes, bands, [values])
        axes.set_ylabel(f"{literal(observation['name'])}\nand its prediction")

    return draw


def track_panel(runs: list[Run], pair: list[Element], truth: Truth | None) -> Panel:
    def draw(axes: Axes) -> None:
        for run in runs:
            across, up = run.filtered(pair[0]), run.filtered(pair[1])
            if across is None or up is None:
                continue
            some = slice(None, None, -max(1, len(across.time) // 8))
            reach = [np.abs(each.quantiles[some][:, [0, 4]] - each.mean[some, None]).T for each in (across, up)]
            axes.plot(across.mean, up.mean, color=run.colour, label=run.label or "mean, with 90% bars")
            axes.plot(across.mean[:1], up.mean[:1], "o", color=run.colour, label="start")
            limits = axes.dataLim.frozen()
            axes.errorbar(across.mean[some], up.mean[some], reach[1], reach[0], "none", ecolor=run.colour, alpha=0.3)
            axes.dataLim.set(limits.expanded(1.15, 1.15))  # a wide prior's bars would flatten the track
        paths = [true_path(runs[0], element, truth) for element in pair]
        if paths[0] is not None and paths[1] is not None:
            axes.plot(paths[0], paths[1], color="C3", linewidth=0.9, label="truth")
        axes.autoscale_view()
        axes.legend(frameon=False)
        axes.set(xlabel=literal(pair[0].title), ylabel=literal(pair[1].title))

    return draw


def diagnostic_panels(runs: list[Run]) -> list[Panel]:
    def draw_innovations(axes: Axes) -> None:
        for run in runs:
            for observation in run.layout["observations"][:MOST_PANELS]:
                if run.rows(observation, "predicted") is not None:
                    scaled = run.scaled_innovations(observation)
                    shown = scaled if scaled.ndim == 1 else scaled.reshape(-1, np.prod(scaled.shape[1:]))
                    shown = shown if shown.ndim == 1 else shown[:, :: 1 + shown.shape[1] // 100]
                    axes.plot(run.row_time, shown, ".", color=run.colour, markersize=3 if shown.size < 3000 else 0.7)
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
    has_predictions = any(
        run.rows(each, "predicted") is not None for run in runs for each in run.layout["observations"]
    )
    return [draw_innovations] * has_predictions + [draw_ess] * any(run.has_particles for run in runs)
