"""Twin experiments of the local filter on Lorenz-96, with no setting but the members and the radius."""

import argparse
import os
import subprocess
import sys
import tempfile
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any

import h5py
import numpy as np

Array = Any
PROGRAM = os.environ.get("IPF") or Path(__file__).resolve().parents[2] / "build" / "ipf"
STEP = 0.05

# For each distribution, how to draw from it: the truth and its data owe nothing to ipf.
SAMPLERS: dict[str, Callable[[Array, np.random.Generator], Array]] = {
    "normal(x, 1)": lambda x, random: random.normal(x, 1),
    "normal(x, sqrt(0.5))": lambda x, random: random.normal(x, 0.5**0.5),
    "student_t(2.5, x, 1)": lambda x, random: x + random.standard_t(2.5, x.shape),
    "normal(log(abs(x)), 1)": lambda x, random: random.normal(np.log(abs(x)), 1),
    "poisson(exp(x / 2 - 2))": lambda x, random: random.poisson(np.exp(x / 2 - 2)),
    "laplace(x, 1)": lambda x, random: random.laplace(x, 1),
    "normal(x^2 / 10, 1)": lambda x, random: random.normal(x**2 / 10, 1),
    "binomial(3, logistic(x - 2))": lambda x, random: random.binomial(3, 1 / (1 + np.exp(2 - x))),
    "gamma(4, exp(x / 4) / 4)": lambda x, random: random.gamma(4, np.exp(x / 4) / 4),
}


@dataclass(frozen=True)
class Case:
    members: int = 20
    radius: float = 24
    distribution: str = "normal(x, 1)"
    goal: float = np.inf  # for the RMSE
    states: int = 400
    cycles: int = 800
    steps: int = 1  # between observations
    stride: int = 1
    noise: float = 0
    from_climate: bool = False
    unseen: float = 0  # the share of the ring that is never observed
    sets: dict[str, object] = field(default_factory=dict)


CASES = {
    "standard": Case(goal=0.20),
    "heavy-tails": Case(distribution="student_t(2.5, x, 1)", goal=0.26),
    "sign-unseen": Case(40, 20, "normal(log(abs(x)), 1)", goal=0.30),
    "counts": Case(distribution="poisson(exp(x / 2 - 2))"),
    "long-gaps": Case(20, 18, steps=8, cycles=200, goal=0.46),
    "half-seen": Case(40, 20, "normal(x, sqrt(0.5))", steps=8, stride=2, cycles=200, goal=0.55),
    "model-noise": Case(20, 14, stride=2, noise=0.5, goal=0.52),
    "laplace": Case(distribution="laplace(x, 1)"),
    "squares": Case(distribution="normal(x^2 / 10, 1)"),
    "binomial": Case(distribution="binomial(3, logistic(x - 2))"),
    "gamma": Case(distribution="gamma(4, exp(x / 4) / 4)"),
    "from-climate": Case(from_climate=True, goal=0.20),
    "10,000-states": Case(states=10000, cycles=400, goal=0.20),
}


def lorenz96(x: Array) -> Array:
    """One step, along the last axis."""

    def slope(x: Array) -> Array:
        return (np.roll(x, -1, -1) - np.roll(x, 2, -1)) * np.roll(x, 1, -1) - x + 8

    first = slope(x)
    second = slope(x + STEP / 2 * first)
    third = slope(x + STEP / 2 * second)
    return x + STEP / 6 * (first + 2 * second + 2 * third + slope(x + STEP * third))


def prepare(case: Case, seed: int, folder: Path) -> Array:
    """Writes problem.toml and its files, and returns the truth."""
    random = np.random.default_rng(seed)
    x = random.normal(2, 3, case.states)
    for _ in range(300):
        x = lorenz96(x)
    start, truth = x + random.normal(0, 0.5, case.states), []
    for _ in range(case.cycles):
        for _ in range(case.steps):
            x = lorenz96(x) + case.noise * STEP**0.5 * random.normal(size=case.states)
        truth.append(x)
    values = SAMPLERS[case.distribution](np.array(truth), random).astype(float)
    values[:, : round(case.unseen * case.states)] = np.nan
    with h5py.File(folder / "data.h5", "w") as file:
        file.update({"time": STEP * case.steps * np.arange(1, case.cycles + 1), "y": values})
    with h5py.File(folder / "start.h5", "w") as file:
        file["start"] = np.full(case.states, 2.3) if case.from_climate else start
    (folder / "problem.toml").write_text(f"""time = {{start = 0, step = {STEP}, scheme = "rk4"}}
parameters.start.file = "start.h5"
observe.y = {{distribution = "{case.distribution}", stride = {case.stride}}}
data.file = "data.h5"
filter = {{particles = {case.members}, radius = {case.radius}, seed = {seed}}}
output.quantiles = true

[state.x]
size = {case.states}
initial = "normal(start, {3.6 if case.from_climate else 0.5})"
drift = "(x[i+1] - x[i-2]) * x[i-1] - x + 8"
{f"noise = {case.noise}" if case.noise else ""}
""")
    return np.array(truth)


def score(result: Path, truth: Array) -> tuple[float, float]:
    """The mean RMSE after the first eighth of the run, and how often the 90% band then held the truth."""
    skipped = len(truth) // 8
    with h5py.File(result) as file:
        means, bands, truth = file["x_mean"][skipped:], file["x_quantiles"][skipped:], truth[skipped:]
    held = (bands[..., 0] <= truth) & (truth <= bands[..., -1])
    return np.sqrt(((means - truth) ** 2).mean(axis=1)).mean(), held.mean()


def experiment(case: Case, seed: int) -> tuple[float, float]:
    with tempfile.TemporaryDirectory() as name:
        folder = Path(name)
        truth = prepare(case, seed, folder)
        sets = [f"--set=filter.{key}={value}" for key, value in case.sets.items()]
        done = subprocess.run(
            [PROGRAM, "run", folder / "problem.toml", "--out", folder, *sets], capture_output=True, check=False
        )
        return score(folder / "result.h5", truth) if done.returncode == 0 else (np.inf, 0)


def over_seeds(case: Case, seeds: int) -> Array:
    with ThreadPoolExecutor(os.cpu_count()) as pool:
        return np.mean(list(pool.map(lambda seed: experiment(case, seed), range(1, seeds + 1))), axis=0)


def tuned_letkf(case: Case, seeds: int) -> float:
    """The best of several inflations and radii. Those that do badly on the first seed get no others."""
    choices = [
        replace(case, radius=case.radius * share, sets={"method": "letkf", "inflation": inflation})
        for inflation in ((1.015, 1.025, 1.04, 1.08) if case.steps == 1 else (1.1, 1.2, 1.3, 1.5))
        for share in (1, 0.6)
    ]
    with ThreadPoolExecutor(os.cpu_count()) as pool:
        errors = np.array(list(pool.map(lambda choice: experiment(choice, 1)[0], choices)))
    best = np.inf
    for k in np.argsort(errors):
        if errors[k] < 0.97 * best:
            best = min(best, over_seeds(choices[k], seeds)[0])
    return best


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--only", nargs="+", choices=CASES, default=list(CASES))
    parser.add_argument("--seeds", type=int, default=3)
    parser.add_argument("--no-baseline", action="store_true", help="skip the tuning of the LETKF")
    options = parser.parse_args()
    print("| Case | Members, radius | RMSE | Tuned `letkf` | In the 90% band |\n| --- | --- | --- | --- | --- |")
    missed = []
    for name in options.only:
        case = CASES[name]
        error, coverage = over_seeds(case, options.seeds)
        baseline = np.nan if options.no_baseline or case.states > 400 else tuned_letkf(case, options.seeds)
        print(f"| {name} | {case.members}, {case.radius} | {error:.3f} | {baseline:.3f} | {coverage:.0%} |", flush=True)
        if error > case.goal or error > 1.1 * baseline or not 0.85 <= coverage <= 0.95:
            missed.append(name)
    print(f"\nShort of the goal: {', '.join(missed)}" if missed else "\nAll meet their goals.")
    return 1 if missed else 0


if __name__ == "__main__":
    sys.exit(main())
