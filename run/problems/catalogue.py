"""Every problem by name, with its files and its exact answer."""

import hashlib
import json
import zlib
from dataclasses import asdict, replace
from pathlib import Path

import numpy as np
from gridded import GRIDDED
from linear import LINEAR
from solvers import Exact, Problem
from static import STATIC

HERE = Path(__file__).resolve().parent
BUILD = HERE.parents[1] / "build"
MAKERS = {make.__name__: make for make in (*STATIC, *LINEAR, *GRIDDED)}

NO_REFRESH = "method = 'implicit'\nrefresh = 'off'"
BOOTSTRAP = "method = 'bootstrap'"
# Settings that should go wrong, named as the problem and then the handicap.
STARVED = {
    "linear_regression-off": NO_REFRESH,
    "epidemic_rates-off": NO_REFRESH,
    "trend_and_season-off": NO_REFRESH,
    "unknown_noise-off": f"{NO_REFRESH}\nparticles = 50",
    "poisson_regression-bootstrap": BOOTSTRAP,
    "tracker-bootstrap": BOOTSTRAP,
    "many_states-bootstrap": BOOTSTRAP,
    "precise_errors-bootstrap": f"{BOOTSTRAP}\nparticles = 100",
    "volatility-few": "particles = 10",
    "three_moving_squares-few": "particles = 20",
}
NAMES = [*MAKERS, *STARVED]


def problem_named(name: str) -> Problem:
    base = name.split("-")[0]
    problem = MAKERS[base](np.random.default_rng(zlib.crc32(base.encode())))
    return replace(problem, settings=STARVED[name], starved=True) if name in STARVED else problem


def write_files(problem: Problem, folder: Path) -> Path:
    """Returns the config."""
    folder.mkdir(parents=True, exist_ok=True)
    lines = [",".join(["time", *problem.columns])]
    for time, row in enumerate(np.column_stack(list(problem.columns.values())).tolist(), 1):
        if not np.isnan(row).all():
            lines.append(",".join(map(str, [time, *row])))
    (folder / "data.csv").write_text("\n".join(lines) + "\n")
    config = folder / "problem.toml"
    head = "time = {start = 0, step = 1}\ndata.file = 'data.csv'"
    config.write_text(f"{head}\n{problem.model}\n\n[filter]\n{problem.settings}\n")
    return config


def exact_answer(problem: Problem, folder: Path) -> Exact:
    """Kept in the folder, beside the problem's files, until they or the code here change."""
    sources = [*sorted(HERE.glob("*.py")), folder / "data.csv"]
    digest = hashlib.sha256(b"".join(path.read_bytes() for path in sources)).hexdigest()
    cache = folder / "exact.json"
    if cache.exists() and (kept := json.loads(cache.read_text())).pop("digest") == digest:
        return Exact(**kept)
    exact = problem.solve(1)
    cache.write_text(json.dumps({"digest": digest, **asdict(exact)}))
    return exact
