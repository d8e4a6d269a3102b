"""Runs problems with exact answers over many seeds, and checks that the verdicts and stated errors are honest."""

import argparse
import json
import os
import re
import subprocess
import sys
import tempfile
from collections import Counter
from collections.abc import Iterable, Mapping, Sequence
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass
from functools import partial
from pathlib import Path

import h5py
import numpy as np
from catalogue import BUILD, NAMES, STARVED, exact_answer, problem_named, write_files
from solvers import Exact
from verdicts import check_random_problems

QUICK = [
    "unknown_error",
    "static_square",
    "slow_student",
    "heavy_errors",
    "floored",
    "many_states",
    "linear_regression-off",
    "tracker-bootstrap",
]
FEWEST_FOR_SPREAD = 10  # with fewer runs, chance alone often puts the spread out by a factor of 2
NEGLIGIBLE = 0.01


@dataclass
class Run:
    """What one run said, against the exact answer. The defaults are those of a run that failed."""

    seconds: float
    warnings: Sequence[str]
    trust: str = "lost"
    error: float = np.nan  # of the log-likelihood
    stated: float = np.nan
    mean_in_sds: float = np.nan  # the worst error among the last time's means
    mean_in_stated: float = np.nan
    approximate: bool = False

    @property
    def missed(self) -> bool:
        return bool(abs(self.error) > max(1, 3 * np.nan_to_num(self.stated)))


def run_once(config: Path, states: Sequence[str], exact: Exact, seed: int) -> Run:
    with tempfile.TemporaryDirectory() as scratch:
        out, log = Path(scratch) / "out", Path(scratch) / "log"
        program = os.environ.get("IPF") or str(BUILD / "ipf")
        with log.open("w") as stream:
            command = [program, "run", str(config), "--out", str(out), f"--set=filter.seed={seed}"]
            process = subprocess.Popen(command, stdout=stream, stderr=stream)
            _, status, usage = os.wait4(process.pid, 0)
            process.returncode = os.waitstatus_to_exitcode(status)
        seconds = usage.ru_utime + usage.ru_stime
        if process.returncode != 0:
            print(f"{config.parent.name}, seed {seed}:", *log.read_text().splitlines()[-1:], file=sys.stderr)
            return Run(seconds, ["the run failed"])
        summary = json.loads((out / "summary.json").read_text())
        with h5py.File(out / "result.h5") as file:
            errors = np.abs(np.hstack([file[f"{state}_mean"][-1] for state in states]) - exact.mean)
            stated = np.hstack([file.get(f"{state}_mean_se", [np.nan])[-1] for state in states])
    return Run(
        seconds,
        summary["warnings"],
        summary.get("trust", "good"),  # a result without a verdict passes for a good one
        np.float64(summary["log_likelihood"]) - exact.log_likelihood,
        np.float64(summary.get("log_likelihood_se")),
        np.max(errors / exact.sd),
        np.max(errors / np.maximum(stated, 1e-6 * np.array(exact.sd))),
        summary.get("approximate", False),
    )


def known(values: Iterable[float]) -> list[float]:
    return [value for value in values if not np.isnan(value)]


def root_mean_square(values: Iterable[float]) -> float:
    return float(np.sqrt(np.mean(np.square(known(values) or [np.nan]))))


def spread(runs: Sequence[Run]) -> float:
    errors = known(run.error for run in runs)
    return float(np.std(errors, ddof=1)) if len(errors) > 1 else np.nan


def kind_of(warning: str) -> str:
    """Its first words, up to the time or a colon."""
    return " ".join(re.split(r" at time|:", warning)[0].split()[:5])


HEADER = [
    *("Problem", "Exact", "Mean error", "Spread", "Stated", "Means, in sds", "Means, in stated", "Missed"),
    *("Good/doubtful/lost", "Approximate", "Seconds", "Warnings"),
]


def table_row(name: str, exact: Exact, runs: Sequence[Run]) -> list[str]:
    verdicts = Counter(run.trust for run in runs)
    kinds = Counter(kind for run in runs for kind in {kind_of(w) for w in run.warnings if "more like these" not in w})
    return [
        name,
        f"{exact.log_likelihood:.3f}",
        f"{np.mean(known(run.error for run in runs) or [np.nan]):+.3f}",
        f"{spread(runs):.3f}",
        f"{root_mean_square(run.stated for run in runs):.3f}",
        f"{root_mean_square(run.mean_in_sds for run in runs):.2f}",
        f"{root_mean_square(run.mean_in_stated for run in runs):.1f}",
        str(sum(run.missed for run in runs)),
        "/".join(str(verdicts[trust]) for trust in ("good", "doubtful", "lost")),
        str(sum(run.approximate for run in runs)),
        f"{np.mean([run.seconds for run in runs]):.2f}",
        "; ".join(f"{kind} ({count})" for kind, count in sorted(kinds.items())),
    ]


def criteria(results: Mapping[str, Sequence[Run]]) -> list[tuple[bool, str]]:
    """Whether each holds, and what was found."""

    def listed(names: Iterable[str]) -> str:
        counts = Counter(names)
        return " (" + ", ".join(f"{name} {count}" for name, count in counts.items()) + ")" if counts else ""

    misses = [(name, run) for name, runs in results.items() for run in runs if run.missed]
    silent = [name for name, run in misses if run.trust == "good"]
    others = {name: [run for run in runs if not run.missed] for name, runs in results.items() if name not in STARVED}
    count = sum(map(len, others.values()))
    doubted = [name for name, runs in others.items() for run in runs if run.trust != "good"]
    judged = {
        name: (root_mean_square(run.stated for run in runs), spread(runs))
        for name, runs in others.items()
        if len(runs) >= FEWEST_FOR_SPREAD and not any(run.approximate for run in runs)  # those state no error
    }
    misstated = [
        f"; {name} states {stated:.3f} for {found:.3f}"
        for name, (stated, found) in judged.items()
        if not (found / 2 <= stated <= 2 * found or (stated < NEGLIGIBLE and found < NEGLIGIBLE))
    ]
    return [
        (
            len(silent) <= 0.02 * len(misses),
            f"Of {len(misses)} runs that miss by more than 1 and more than 3 stated errors, {len(silent)} say good"
            f"{listed(silent)}. At most 2% may.",
        ),
        (
            len(doubted) <= 0.1 * count,
            f"Of {count} other runs that are not starved, {len(doubted)} do not say good{listed(doubted)}. "
            "At most 10% may not.",
        ),
        (
            not misstated,
            f"Of {len(judged)} problems with at least {FEWEST_FOR_SPREAD} such runs and no approximation, "
            f"{len(judged) - len(misstated)} state an error within a factor of 2 of the spread{''.join(misstated)}. "
            "All must.",
        ),
    ]


def check_catalogue(names: Sequence[str], seeds: int, jobs: int) -> list[tuple[bool, str]]:
    print("| " + " | ".join(HEADER) + " |\n" + "| --- " * len(HEADER) + "|")
    results = {}
    with ThreadPoolExecutor(jobs) as pool:
        for name in names:
            problem = problem_named(name)
            config = write_files(problem, BUILD / "answers" / name)
            exact = exact_answer(problem, config.parent)
            results[name] = list(pool.map(partial(run_once, config, problem.states, exact), range(1, seeds + 1)))
            print("| " + " | ".join(table_row(name, exact, results[name])) + " |", flush=True)
    return criteria(results)


def main() -> int:
    parser = argparse.ArgumentParser(
        prog="run/answers",
        description=__doc__,
        epilog="The errors, spread and stated error are the log-likelihood's. The columns of means give each run's "
        "worst error at the last time, as a root mean square over the seeds. The configs stay in build/answers/.",
    )
    parser.add_argument("--seeds", type=int, default=20, help="runs of each problem (default 20)")
    parser.add_argument("--only", nargs="+", choices=NAMES, metavar="NAME", help="of " + ", ".join(NAMES))
    parser.add_argument("--jobs", type=int, default=os.cpu_count(), help="runs at once (default: one for each core)")
    parser.add_argument("--quick", action="store_true", help="only a few small problems")
    parser.add_argument("--random", type=int, default=0, metavar="N", help="in their place, N random problems")
    parser.add_argument("--first", type=int, default=0, help="the number of the first random problem (default 0)")
    options = parser.parse_args()
    if options.seeds < 1 or options.jobs < 1:
        parser.error("--seeds and --jobs must be at least 1")

    if options.random:
        outcomes = check_random_problems(range(options.first, options.first + options.random), options.jobs)
    else:
        outcomes = check_catalogue(options.only or (QUICK if options.quick else NAMES), options.seeds, options.jobs)
    print()
    for holds, finding in outcomes:
        print(f"- {'Passes' if holds else 'FAILS'}: {finding}")
    return 0 if all(holds for holds, _ in outcomes) else 1


if __name__ == "__main__":
    sys.exit(main())
