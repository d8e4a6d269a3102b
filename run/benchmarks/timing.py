"""Times runs in turn, so that a machine's moods cancel in their ratio."""

from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import numpy as np
from harness import Array, Output, Settings, ipf, read_columns, real_or_simulated

Rows = Iterator[Sequence[object]]
Timed = Callable[[], float]
BOOTSTRAP = {"method": "bootstrap"}


def in_turn(*sides: Timed, rounds: int = 5) -> Array:
    """Seconds, with a row for each side."""
    return np.array([[side() for side in sides] for _ in range(rounds)]).T


def ratio(slower: Array, faster: Array) -> str:
    return f"{np.median(slower / faster):.3g}"


def timed(config: str | Path, settings: Settings, ranks: int = 1, simd: str = "") -> Timed:
    return lambda: ipf("run", config, settings, ranks=ranks, simd=simd)["seconds"]


def over_seeds(config: str | Path, choices: Sequence[Settings], seeds: int) -> Array:
    """For each choice of settings: the log-likelihood's variance, a run's seconds, and the log-likelihood's mean."""

    def run_each(seed: int) -> list[Output]:
        return [ipf("run", config, {**choice, "seed": seed}) for choice in choices]

    with ThreadPoolExecutor(2) as pool:
        runs = list(pool.map(run_each, range(1, seeds + 1)))
    found, seconds = (np.array([[run[key] for run in row] for row in runs]) for key in ("log_likelihood", "seconds"))
    return np.array([found.var(axis=0, ddof=1), seconds.mean(axis=0), found.mean(axis=0)]).T


def volatility_data() -> tuple[Settings, list[float]]:
    path, _ = real_or_simulated("pound-dollar.csv", "volatility", {"simulate.count": 945})
    return {"data.file": path}, list(read_columns(path)["return_pct"])
