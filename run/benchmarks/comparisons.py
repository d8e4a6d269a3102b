"""Speed beside other packages, each of which runs in its own environment."""

import json
import os
import subprocess
import sys
import tomllib
from collections.abc import Callable
from typing import Any

import h5py
import numpy as np
from effort import dacca
from harness import BUILD, ROOT, Array, Settings, ipf, show
from large import MEMBERS, lorenz96
from timing import BOOTSTRAP, Rows, Timed, in_turn, over_seeds, ratio, timed, volatility_data


def lorenz_twin() -> tuple[Settings, Array, Array]:
    folder = ipf("simulate", "lorenz63")
    observed, truth = folder.table("observations.csv"), folder.table("truth.csv")
    return (
        {"data.file": folder.folder / "observations.csv"},
        np.array([observed[f"{s}_obs"] for s in "xyz"]).T,
        np.array([truth[s] for s in "xyz"]).T,
    )


class Peers:
    def __init__(self, packages: str = "peers") -> None:
        environment = {key: value for key, value in os.environ.items() if not key.startswith("OPENBLAS")}
        command = [BUILD / packages / "bin/python", ROOT / "run/benchmarks" / f"{packages}.py"]
        environment |= {"OMP_NUM_THREADS": "1", "MPLBACKEND": "agg", "HOME": str(BUILD / packages)}
        self.process = subprocess.Popen(
            command, stdin=subprocess.PIPE, stdout=subprocess.PIPE, text=True, env=environment
        )
        os.sched_setaffinity(self.process.pid, [min(os.sched_getaffinity(0))])  # JAX would use every core

    def ask(self, **request: object) -> Any:
        assert self.process.stdin and self.process.stdout
        print(json.dumps(request), file=self.process.stdin, flush=True)
        return json.loads(self.process.stdout.readline())


def volatility_beside(others: Peers) -> Rows:
    data, returns = volatility_data()

    def by_hand() -> float:
        printed = subprocess.check_output(
            [BUILD / "hand_written_volatility", "100000"], input=" ".join(map(str, returns)), text=True
        )
        return float(printed.split()[0])

    def by_particles(count: int) -> Timed:
        return lambda: others.ask(model="volatility", data=returns, count=count)["seconds"]

    by_particles(10)()  # compiles its resampling
    for count, extra, rounds in ((100000, [by_hand], 5), (1000, [], 21)):
        seconds = in_turn(
            by_particles(count), timed("volatility", {**data, **BOOTSTRAP, "particles": count}), *extra, rounds=rounds
        )
        ns = np.median(seconds, axis=1) * 1e9 / count / len(returns)
        yield (
            f"Volatility, {count:,} particles: `particles` / ipf",
            f"{ns[0]:.1f} / {ns[1]:.1f} ns",
            ratio(seconds[0], seconds[1]),
        )
        if extra:
            yield (
                "The same: ipf / the hand-written loop",
                f"{ns[1]:.1f} / {ns[2]:.1f} ns",
                ratio(seconds[1], seconds[2]),
            )


def lorenz_likelihood_beside(others: Peers) -> Rows:
    """The variance falls as 1 / particles, so the time to a variance of 0.09 is time x variance / 0.09."""
    data, observed, _ = lorenz_twin()
    choices = [{**data, "particles": 250}, {**data, **BOOTSTRAP, "particles": 20000}]
    implicit, bootstrap = over_seeds("lorenz63", choices, 200)[:, 0] / 0.09
    # `particles` runs the same bootstrap filter, so it has the same variance. It is timed where it is fastest.
    seconds = in_turn(
        *(timed("lorenz63", choice) for choice in choices),
        lambda: 4 * others.ask(model="lorenz", data=observed.tolist(), count=5000)["seconds"],
    )
    seconds *= np.array([[implicit], [bootstrap], [bootstrap]])
    for side, name in ((1, "our bootstrap"), (2, "`particles`")):
        shown = f"{np.median(seconds[side]):.3g} / {np.median(seconds[0]):.2g} s"
        yield (
            f"Lorenz-63, time to a log-likelihood sd of 0.3: {name} / implicit",
            shown,
            ratio(seconds[side], seconds[0]),
        )


def lorenz_error_beside(others: Peers) -> Rows:
    data, observed, truth = lorenz_twin()
    counts = [8, 12, 16, 24, 32, 48, 64, 96, 128, 256, 512, 1024, 2048, 4096]

    def ours(count: int, seed: int) -> dict[str, float]:
        out = ipf("run", "lorenz63", {**data, "particles": count, "seed": seed})
        means = np.array([out.table("estimates.csv")[f"{s}_mean"] for s in "xyz"]).T
        return {"seconds": out["seconds"], "rmse": np.sqrt(((means - truth) ** 2).mean(axis=1)).mean()}

    def theirs(method: str, options: dict[str, float]) -> Callable[[int, int], dict[str, float]]:
        return lambda count, seed: others.ask(
            method=method, options={"N": count, **options}, data=observed.tolist(), truth=truth.tolist(), seed=seed
        )

    goal = 1.05 * ours(2000, 1)["rmse"]

    def fewest(run: Callable[[int, int], dict[str, float]], longest: float) -> tuple[float, int]:
        for count in counts:
            first = run(count, 1)
            if longest < first["seconds"] < np.inf:
                break
            results = [first, *(run(count, seed) for seed in range(2, 7) if first["rmse"] < 1.1 * goal)]
            if np.mean([result["rmse"] for result in results]) <= goal:
                return float(np.median([result["seconds"] for result in results])), count
        return np.inf, 0

    candidates: list[tuple[str, dict[str, float]]] = [
        ("OptPF", {"Qs": size, "reg": 0.7, "NER": 0.3}) for size in (1, 2, 4)
    ]
    candidates += [("PFxN", {"Qs": size, "xN": 100, "NER": 0.5}) for size in (1, 2)] + [
        ("PartFilt", {"reg": 1, "NER": 0.3})
    ]
    best: tuple[float, int, str, dict[str, float]] = (np.inf, 0, "", {})
    for method, options in candidates:
        seconds, count = fewest(theirs(method, options), 1.2 * best[0])
        if seconds < best[0]:
            best = (seconds, count, method, options)
    _, count, method, options = best
    _, our_count = fewest(ours, np.inf)
    both = in_turn(
        lambda: theirs(method, options)(count, 1)["seconds"], lambda: ours(our_count, 1)["seconds"], rounds=9
    )
    best_filter = f"{method}, Qs {options.get('Qs')}, {count} particles"
    name = f"Lorenz-63, time to an RMSE within 5%: DAPPER's best ({best_filter}) / ipf ({our_count})"
    yield name, f"{np.median(both[0]):.3g} / {np.median(both[1]):.2g} s", ratio(both[0], both[1])


def letkf_beside(others: Peers) -> Rows:
    states, cycles = 400, 10
    config = lorenz96(1, 1, states, cycles)
    with h5py.File(tomllib.loads(config.read_text())["data"]["file"]) as file:
        data = file["y"][:].tolist()
    seconds = in_turn(
        lambda: others.ask(ring=data, members=MEMBERS, radius=14)["seconds"],
        timed(config, {"radius": 14, "passes": 1}),
    )
    shown = " / ".join(f"{1000 * each / cycles:.3g}" for each in np.median(seconds, axis=1))
    yield f"A cycle of Lorenz-96, {states} states: DAPPER's LETKF / `local`", f"{shown} ms", ratio(*seconds)


def pypomp() -> None:
    config = dacca()
    if config is None:
        return print("Dacca's data are not in IPF_TEST_DATA, so pypomp is left out.\n")
    other, particles = Peers("pomp"), 10_000
    found = other.ask(count=particles)["log_likelihood"]  # which compiles it
    ours = ipf("run", config, {**BOOTSTRAP, "particles": particles})["log_likelihood"]
    if abs(found - ours) > 5:
        sys.exit(f"pypomp's log-likelihood is {found} and ours {ours}, so the two models differ")
    seconds = in_turn(
        lambda: other.ask(count=particles)["seconds"], timed(config, {**BOOTSTRAP, "particles": particles})
    )
    other.process.communicate()
    row = (*(f"{each:.2f}" for each in np.median(seconds, axis=1)), ratio(*seconds))
    return show(f"Dacca's cholera with {particles:,} particles, on one core", ["pypomp, s", "ipf, s", "Ratio"], [row])


def peers() -> None:
    others = Peers()
    parts = (volatility_beside, lorenz_likelihood_beside, lorenz_error_beside, letkf_beside)
    rows = (row for part in parts for row in part(others))
    show("Beside the peers, on one core", ["Case", "Times", "Ratio"], rows)
    others.process.communicate()
