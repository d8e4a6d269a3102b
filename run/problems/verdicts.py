"""Runs fresh random problems with exact answers, and counts the wrong ones that are called good, and the reverse."""

import json
import os
import subprocess
import tempfile
from collections import Counter
from collections.abc import Sequence
from concurrent.futures import ProcessPoolExecutor
from dataclasses import dataclass
from pathlib import Path

import h5py
import numpy as np
from catalogue import BUILD
from random_problems import RandomProblem, random_problem

# A run is wrong if it is out by more than so many stated errors, and also by more than these.
STATED_ERRORS, IN_LOG_LIKELIHOOD, IN_SDS = 4, 1, 0.5
MOST_SILENT, MOST_DOUBTED = 0.003, 0.05  # shares of all the runs, and of the right ones


@dataclass
class Judged:
    number: int
    is_wrong: bool
    trust: str
    account: str = ""


def write_problem(problem: RandomProblem, folder: Path) -> Path:
    """Returns the config."""
    rows = [["" if np.isnan(value) else repr(float(value)) for value in row] for row in problem.values]
    lines = [["time", *problem.columns], *([str(time), *row] for time, row in enumerate(rows, 1))]
    (folder / "data.csv").write_text("".join(",".join(line) + "\n" for line in lines))
    (folder / "problem.toml").write_text(f"time = {{start = 0, step = 1}}\ndata.file = 'data.csv'\n{problem.model}\n")
    return folder / "problem.toml"


def judge(number: int) -> Judged:
    """The means of all the states at all the times count. An error that is not stated counts as zero."""
    problem, exact = random_problem(number)
    with tempfile.TemporaryDirectory() as scratch:
        out = Path(scratch) / "out"
        program = os.environ.get("IPF") or str(BUILD / "ipf")
        done = subprocess.run(
            [program, "run", write_problem(problem, Path(scratch)), "--out", out], capture_output=True
        )
        if done.returncode != 0:
            return Judged(number, True, "lost", done.stderr.decode().splitlines()[-1])
        summary = json.loads((out / "summary.json").read_text())
        with h5py.File(out / "result.h5") as file:
            mean, stated = (
                np.hstack([np.reshape(file[state + ending], (len(exact.mean), -1)) for state in problem.states])
                for ending in ("_mean", "_mean_se")
            )
    errors = np.abs(mean - exact.mean)
    worst = np.max(np.where(errors > STATED_ERRORS * np.nan_to_num(stated), errors / np.maximum(exact.sd, 1e-9), 0))
    error, error_stated = summary["log_likelihood"] - exact.log_likelihood, summary["log_likelihood_se"] or 0
    is_wrong = worst > IN_SDS or abs(error) > max(IN_LOG_LIKELIHOOD, STATED_ERRORS * error_stated)
    account = (
        f"{', '.join(problem.features)}: log-likelihood {error:+.2f}, stated {error_stated:.2f}; a mean {worst:.2f} sd"
    )
    return Judged(number, bool(is_wrong), summary["trust"], account)


def criteria(runs: Sequence[Judged]) -> list[tuple[bool, str]]:
    """Whether each holds, and what was found."""
    silent = sum(run.is_wrong and run.trust == "good" for run in runs)
    right = [run for run in runs if not run.is_wrong]
    doubted = sum(run.trust != "good" for run in right)
    return [
        (
            silent <= MOST_SILENT * len(runs),
            f"Of {len(runs)} runs, {len(runs) - len(right)} are wrong, and {silent} of those say good. "
            f"At most {MOST_SILENT:.1%} of all may.",
        ),
        (
            doubted <= MOST_DOUBTED * len(right),
            f"Of the {len(right)} right ones, {doubted} do not say good. At most {MOST_DOUBTED:.0%} may not.",
        ),
    ]


def check_random_problems(numbers: range, jobs: int) -> list[tuple[bool, str]]:
    """Prints the counts, and each run whose verdict is false."""
    with ProcessPoolExecutor(jobs) as pool:
        runs = list(pool.map(judge, numbers))
    counts = Counter((run.number % 2, run.is_wrong, run.trust == "good") for run in runs)
    print("| Data | Right and good | Right but doubted | Wrong and doubted | Wrong but good |\n" + "| --- " * 5 + "|")
    for jumps, name in enumerate(("From the model", "With a jump")):
        cells = [counts[jumps, *kind] for kind in ((False, True), (False, False), (True, False), (True, True))]
        print(f"| {name} | " + " | ".join(map(str, cells)) + " |")
    print()
    for run in runs:
        if run.is_wrong == (run.trust == "good"):
            print(f"- Problem {run.number} is {'wrong' if run.is_wrong else 'right'} and {run.trust}. {run.account}")
    return criteria(runs)
