"""The traces of fits, and the errors of twins."""

from collections.abc import Mapping
from typing import Any

import numpy as np
from matplotlib.axes import Axes

from .run import literal
from .series import Panel
from .sources import Columns, numbers, times_in


def trace_panel(
    tables: dict[str, Columns], across: str, name: str, warm_up: float | None, summary: Mapping[str, Any]
) -> Panel:
    """With a line for each folder and chain."""

    def draw(axes: Axes) -> None:
        for label, table in tables.items():
            chains = numbers(table.get("chain", ["0"] * len(table[across])))
            for chain in np.unique(chains) if name in table else []:
                rows = chains == chain
                style = ".-" if rows.sum() < 100 else "-"
                axes.plot(
                    times_in(table[across])[rows], numbers(table[name])[rows], style, linewidth=0.8, label=label or None
                )
        if warm_up is not None:
            axes.axvline(warm_up, color="black", linestyle="--", linewidth=1, label="end of the warm-up")
        if (error := summary.get("standard_error", {}).get(name)) is not None:
            estimate = summary["parameters"][name]
            axes.axhspan(estimate - error, estimate + error, alpha=0.15, label="estimate ± standard error")
        if across == "iteration":
            axes.locator_params(axis="x", integer=True)
        axes.set_ylabel(literal(name))

    return draw


def histogram_panel(tables: dict[str, Columns], name: str, warm_ups: list[float]) -> Panel:
    def draw(axes: Axes) -> None:
        for table, warm_up in zip(tables.values(), warm_ups, strict=True):
            iterations, values = numbers(table["iteration"]), numbers(table.get(name, []))
            if len(values) and np.isfinite(kept := values[iterations >= iterations.min() + warm_up]).any():
                axes.hist(kept[np.isfinite(kept)], 30, density=True, alpha=0.6)
        axes.set(xlabel=literal(name), yticks=[])
        axes.locator_params(axis="x", nbins=4)

    return draw
