"""Chooses the panels, and lays them out."""

import textwrap
import warnings
from dataclasses import dataclass, field

import matplotlib
import numpy as np
from matplotlib import dates
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from .fields import heat_panels, map_panels
from .run import Element, Run, literal
from .series import MOST_PANELS, Panel, diagnostic_panels, observation_panel, state_panel, track_panel
from .sources import BadInputError, Folder, Truth
from .tables import histogram_panel, trace_panel

STYLE = {"font.size": 9, "axes.formatter.useoffset": False}
MOST_LINES, MOST_LABELLED_LINES = 6, 10  # a longer array is drawn as a heat map
VERDICT_COLOURS = {"doubtful": "#ffe9a8", "lost": "#ffc4c0"}


@dataclass
class Choices:
    states: list[str] = field(default_factory=list)
    track: tuple[str, str] | None = None
    time: str | None = None
    truth: Truth | None = None


@dataclass
class Page:
    """Rows of maps, and below them panels that share an axis, each perhaps with a small one at its side."""

    across: str = "time"
    maps: list[list[Panel]] = field(default_factory=list)
    panels: list[Panel] = field(default_factory=list)
    sides: list[Panel] = field(default_factory=list)


def add_state(page: Page, runs: list[Run], name: str, choices: Choices) -> None:
    axes = runs[0].axes_of(name) if name in runs[0].layout["states"] else ()
    if not axes:
        page.panels.append(state_panel(runs, [runs[0].element(name)], choices.truth))
        return
    points = runs[0].values[axes[0]]
    is_labelled = points.dtype.kind in "UO"
    for k, run in enumerate(run for run in runs if name + "_mean" in run.values):
        if len(axes) > 1:
            page.maps += filter(None, [map_panels(run, name, choices.truth, choices.time)])
        elif len(points) > (MOST_LABELLED_LINES if is_labelled else MOST_LINES):
            page.panels += heat_panels(run, name, None if k else choices.truth)
        else:
            elements = [
                Element(name, (j,), str(each) if is_labelled else f"{name}[{j}]") for j, each in enumerate(points)
            ]
            page.panels.append(state_panel([run], elements, choices.truth))


def page_of_runs(runs: list[Run], choices: Choices) -> Page:
    first, page = runs[0], Page()
    if any(run.dated != first.dated for run in runs):
        raise BadInputError("some of these runs have dates and some have not; plot them apart")
    if choices.truth and not set(choices.truth.states) & set(first.layout["states"]):
        warnings.warn("the truth has none of these states, so it is not drawn", stacklevel=1)
    if choices.track:
        page.maps.append([track_panel(runs, [first.element(name) for name in choices.track], choices.truth)])
    for name in choices.states or ([] if choices.track else first.layout["states"][:MOST_PANELS]):
        add_state(page, runs, name, choices)
    for observation in first.layout["observations"][:MOST_PANELS]:
        observed = first.rows(observation, "observed")
        if "state" not in observation and observed is not None and observed.ndim == 1:
            page.panels.append(observation_panel(runs, observation))
    page.panels += diagnostic_panels(runs)
    return page


def page_of_tables(folders: list[Folder], labels: list[str]) -> Page:
    for file, across, endings in (("trace.csv", "iteration", ""), ("twin.csv", "time", ("_error_sd", "_coverage"))):
        if all(file in folder.tables for folder in folders):
            tables = {label: folder.tables[file] for label, folder in zip(labels, folders, strict=True)}
            names = [name for name in tables[labels[0]] if name.endswith(endings) and name not in (across, "chain")]
            names = names[:MOST_PANELS]
            warm_ups = [folder.summary["warm_up"] for folder in folders if "warm_up" in folder.summary]
            panels = [
                trace_panel(tables, across, name, max(warm_ups, default=None), folders[0].summary) for name in names
            ]
            sides = [histogram_panel(tables, name, warm_ups) for name in names if len(warm_ups) == len(folders)]
            return Page(across, [], panels, sides)
    raise BadInputError(
        f"found no result.h5, trace.csv or twin.csv in {' and '.join(str(folder.path) for folder in folders)}; "
        "give folders of one kind, as named by --out (a run writes result.h5 at each checkpoint and at its end)"
    )


def announce_verdicts(figure: Figure, folders: list[Folder]) -> None:
    """Makes room above the panels for each result that is not good."""
    verdicts = {folder.path: verdict for folder in folders if (verdict := folder.verdict())[0] != "good"}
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


def compose(figure: Figure, page: Page) -> None:
    heights = [4.5 if len(row) == 1 else 3.1 for row in page.maps]
    heights += [(1.7 if len(page.panels) + len(page.maps) > 2 else 3) * len(page.panels) + 0.4] * bool(page.panels)
    if not heights:
        raise BadInputError("this result has nothing to draw yet")
    figure.set_size_inches(9, 0.4 + sum(heights))
    figure.set_layout_engine("constrained")
    parts = figure.subfigures(len(heights), squeeze=False, height_ratios=heights)[:, 0]
    drawn: list[tuple[Panel, Axes]] = []
    for part, row in zip(parts, page.maps, strict=False):
        drawn += zip(row, part.subplots(1, len(row), squeeze=False)[0], strict=True)
    if page.panels:
        ratios = {"width_ratios": [3, 1] if page.sides else [1]}
        grid = parts[-1].subplots(len(page.panels), 1 + bool(page.sides), squeeze=False, gridspec_kw=ratios)
        drawn += [*zip(page.panels, grid[:, 0], strict=True), *zip(page.sides, grid[:, -1], strict=False)]
    legend: dict[str, object] = {}
    for panel, axes in drawn:
        axes.grid(alpha=0.25)
        panel(axes)
        if axes.get_legend() is None:
            legend.update(zip(*axes.get_legend_handles_labels()[::-1], strict=True))
    if legend:
        first = grid[0, 0] if page.panels else drawn[0][1]
        own = first.get_legend()
        first.legend(legend.values(), legend.keys(), loc="lower left", bbox_to_anchor=(0, 1), ncol=5, frameon=False)
        if own is not None:
            first.add_artist(own).set_clip_on(False)
    if page.panels:
        share_time(list(grid[:, 0]), page.across)
        parts[-1].align_ylabels(grid[:, 0])


def draw(figure: Figure, folders: list[Folder], choices: Choices) -> None:
    named_apart = len({folder.path.name for folder in folders}) == len(folders)
    names = [folder.path.name if named_apart else str(folder.path) for folder in folders]
    labels = list(map(literal, names)) if len(folders) > 1 else [""]
    runs = [
        Run(folder.stored, labels[k], f"C{k if k < 3 else k + 1}") for k, folder in enumerate(folders) if folder.stored
    ]
    with matplotlib.rc_context(STYLE):
        compose(figure, page_of_runs(runs, choices) if len(runs) == len(folders) else page_of_tables(folders, labels))
        announce_verdicts(figure, folders)
