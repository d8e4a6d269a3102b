"""Speed and memory. Each ratio is the median over rounds in which its two sides run one after the other."""

import json
import os
import subprocess
import time
from collections.abc import Callable, Iterator, Sequence
from pathlib import Path
from typing import Any

import numpy as np
from costs import costs
from harness import (
    BUILD,
    ROOT,
    Array,
    Output,
    Settings,
    gaussians,
    ipf,
    read_columns,
    real_or_simulated,
    run_parts,
    scratch_file,
    scratch_path,
    show,
    simulated,
)
from large import large, local_sizes, local_speed, local_traffic
from programs import programs
from python_package import dapper_step, traced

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


def over_seeds(config: str, choices: Sequence[Settings], seeds: int) -> Array:
    """For each choice of settings: the log-likelihood's variance, a run's seconds, and the log-likelihood's mean."""
    runs = [[ipf("run", config, {**choice, "seed": seed}) for choice in choices] for seed in range(1, seeds + 1)]
    found, seconds = (np.array([[run[key] for run in row] for row in runs]) for key in ("log_likelihood", "seconds"))
    return np.array([found.var(axis=0, ddof=1), seconds.mean(axis=0), found.mean(axis=0)]).T


def volatility_data() -> tuple[Settings, list[float]]:
    path, _ = real_or_simulated("pound-dollar.csv", "volatility", {"simulate.count": 945})
    return {"data.file": path}, list(read_columns(path)["return_pct"])


def lorenz_twin() -> tuple[Settings, Array, Array]:
    folder = ipf("simulate", "lorenz63")
    observed, truth = folder.table("observations.csv"), folder.table("truth.csv")
    return (
        {"data.file": folder.folder / "observations.csv"},
        np.array([observed[f"{s}_obs"] for s in "xyz"]).T,
        np.array([truth[s] for s in "xyz"]).T,
    )


def vectors() -> None:
    data, returns = volatility_data()

    def rows() -> Rows:
        for method, particles in (("bootstrap", 100000), ("implicit", 10000)):
            settings = {**data, "method": method, "always_steer": "true", "particles": particles}
            seconds = in_turn(
                timed("volatility", settings, simd="scalar"),
                timed("volatility", settings),
                timed("volatility", settings, ranks=2),
                rounds=3,
            )
            yield (
                method,
                particles,
                *(f"{ns:.1f}" for ns in np.median(seconds, axis=1) * 1e9 / particles / len(returns)),
                ratio(seconds[0], seconds[1]),
            )

    show(
        "Volatility: nanoseconds for each particle-step",
        ["Filter", "Particles", "Scalar", "Vector", "Vector, two ranks", "Scalar / vector"],
        rows(),
    )


class Peers:
    def __init__(self) -> None:
        environment = {key: value for key, value in os.environ.items() if not key.startswith("OPENBLAS")}
        command = [BUILD / "peers/bin/python", ROOT / "run/benchmarks/peers.py"]
        environment |= {"OMP_NUM_THREADS": "1", "MPLBACKEND": "agg", "HOME": str(BUILD / "peers")}
        self.process = subprocess.Popen(
            command, stdin=subprocess.PIPE, stdout=subprocess.PIPE, text=True, env=environment
        )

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
    implicit, bootstrap = over_seeds("lorenz63", choices, 30)[:, 0] / 0.09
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


def peers() -> None:
    others = Peers()
    rows = (row for part in (volatility_beside, lorenz_likelihood_beside, lorenz_error_beside) for row in part(others))
    show("Beside the peers, on one core", ["Case", "Times", "Ratio"], rows)
    others.process.communicate()


def default_cost() -> None:
    plankton = {"data.file": real_or_simulated("seawifs-chlorophyll.csv", "plankton")[0]}
    quiet = {**plankton, "parameters.sigma_P": 0.00125}
    cases = [
        ("Volatility", "volatility", volatility_data()[0], 10000),
        ("Plankton, σ_P = P(0)", "plankton", plankton, 10000),
    ]
    cases += [("Plankton, σ_P = 0.01 P(0)", "plankton", quiet, count) for count in (100, 1000, 10000)]

    def rows() -> Rows:
        for name, config, data, count in cases:
            both = over_seeds(config, [{**data, **more, "particles": count} for more in ({}, BOOTSTRAP)], 12)
            shown = (f"{mean:.2f} ± {variance**0.5:.2g} in {seconds:.2g} s" for variance, seconds, mean in both)
            yield name, count, *shown, f"{both[0, :2].prod() / both[1, :2].prod():.2g}"

    header = ["Case", "Particles", "Default", "Bootstrap", "Ratio of variance × time"]
    show("The log-likelihood and its standard deviation over 12 seeds", header, rows())


def counts() -> None:
    def rows() -> Rows:
        for name, distribution in (
            ("Loose: negative_binomial(0.06 H, 10)", "negative_binomial(rho * H, 10)"),
            ("Tight: binomial(H, 0.95)", "binomial(H, 0.95)"),
            ("Very tight: normal(H, 1)", "normal(H, 1)"),
        ):
            model = {"observe.cases.distribution": distribution}
            settings = {**model, "data.file": simulated("epidemic", model), "particles": 4000, "refresh": "off"}
            costs_by_choice = []
            for choice in ({"always_steer": "true"}, BOOTSTRAP):
                runs = [ipf("run", "epidemic", {**settings, **choice, "seed": seed}) for seed in range(16)]
                sd = np.std([run["log_likelihood"] for run in runs], ddof=1)
                costs_by_choice.append((sd, np.median([run["seconds"] for run in runs])))
            (sd, seconds), (free_sd, free_seconds) = costs_by_choice
            cost = sd**2 * seconds / (free_sd**2 * free_seconds)
            yield name, f"{sd:.2f}", f"{free_sd:.2f}", f"{seconds / free_seconds:.2g}", f"{cost:.2g}"

    show(
        "Steering an epidemic",
        ["Reporting", "Steered, sd", "Free, sd", "Time, steered over free", "Variance x time, steered over free"],
        rows(),
    )


def compiled() -> None:
    plugin = {"plugin.library": BUILD / "libcompiled_lorenz.so"}

    def rows() -> Rows:
        for settings in ({"method": "implicit", "particles": 256}, {**BOOTSTRAP, "particles": 10000}):
            seconds = in_turn(
                timed("lorenz63", settings), timed(ROOT / "docs/examples/fortran/lorenz.toml", {**plugin, **settings})
            )
            yield settings["method"], ratio(seconds[0], seconds[1])

    show(
        "Lorenz-63 as equations beside a plug-in compiled for this processor",
        ["Filter", "Equations / C++"],
        rows(),
    )


def ranks() -> None:
    def rows() -> Rows:
        million = {**BOOTSTRAP, "particles": 10**6, "data.where": "t <= 100"}
        for name, config, settings in (
            ("Implicit Lorenz-63, 2,000 particles", "lorenz63", {"particles": 2000}),
            ("Bootstrap volatility, a million", "volatility", million),
        ):
            seconds = in_turn(timed(config, settings), timed(config, settings, ranks=2), rounds=7)
            yield name, ratio(seconds[0], seconds[1])

    show("Two ranks beside one", ["Case", "Speed-up"], rows())


def growth() -> None:
    def case(config: str | Path, settings: Settings) -> Timed:
        return timed(config, {**settings, "data.file": simulated(config, settings)})

    cases: dict[str, Callable[[int], Timed]] = {
        "Particles, from 100,000 (bootstrap volatility)": lambda k: case(
            "volatility", {**BOOTSTRAP, "particles": 100000 * k, "simulate.count": 100}
        ),
        "Particles, from 200 (implicit Lorenz-63)": lambda k: case("lorenz63", {"particles": 200 * k}),
        "Observations, from 1,000 (volatility)": lambda k: case(
            "volatility", {"particles": 10000, "simulate.count": 1000 * k}
        ),
        "Window, from 48 steps (Lorenz-63)": lambda k: case("lorenz63", {"particles": 128, "time.step": 0.01 / k}),
        "Independent Gaussians, from 10,000": lambda k: case(
            gaussians(10000 * k, 20), {"method": "implicit", "particles": 64}
        ),
        "Lorenz-96, from 400 states": lambda k: case(
            "lorenz96",
            {
                "method": "implicit",
                "particles": 64,
                "state.x.size": 400 * k,
                "observe.y.stride": 1,
                "simulate.count": 100,
            },
        ),
    }
    show(
        "Ten times the size",
        ["Of what", "Time ratio"],
        ([name, ratio(*in_turn(make(10), make(1), rounds=3))] for name, make in cases.items()),
    )


def memory() -> None:
    def rows() -> Rows:
        for count, days in ((1, 28), (1, 140), (2, 28), (4, 28)):
            settings = {"particles": 10**7, "resample_below": 1, "data.where": f"t <= {days}"}
            peak = ipf("run", "plankton", settings, ranks=count)["per_rank"]["peak_memory_bytes"]
            yield count, days // 14, f"{peak['max'] / 1e6:.0f}", f"{peak['mean'] * count / 1e6:.0f}"

    show(
        "Peak memory in MB, 10 million plankton particles",
        ["Ranks", "Observations", "Largest rank", "All ranks"],
        rows(),
    )


def checkpoint() -> None:
    config = scratch_file(
        "time = {start = 0, step = 1}\nstate.x = {size = 124, initial = 'normal(0, 1)'}\n"
        "filter = {method = 'implicit', particles = 1000000}\n",
        ".toml",
    )
    block = os.urandom(10**7)
    runs: list[Output] = []

    def plain() -> float:
        began = time.perf_counter()
        with (path := scratch_path()).open("wb") as file:
            file.writelines([block] * 100)
            file.flush()
            os.fsync(file.fileno())
        seconds = time.perf_counter() - began
        path.unlink()
        return seconds

    def by_ipf(count: int) -> Timed:
        def run() -> float:
            runs.append(ipf("run", config, {"data.file": scratch_file("time\n0\n", ".csv")}, ranks=count))
            return runs[-1]["phases"]["write"]["max"]

        return run

    def rows() -> Rows:
        for count in (1, 2):
            seconds = in_turn(by_ipf(count), plain)
            yield (
                count,
                *(f"{s:.2f}" for s in np.median(seconds, axis=1)),
                ratio(*seconds),
                f"{runs[-1]['per_rank']['peak_memory_bytes']['max'] / 1e6:.0f}",
            )

    show(
        "A checkpoint of 1 GB",
        ["Ranks", "ipf, s", "Plain synced write, s", "Ratio", "Largest rank, MB"],
        rows(),
    )


def traffic() -> None:
    def rows() -> Rows:
        for count in (2, 4, 16, 64):
            settings = {**BOOTSTRAP, "particles": 10000 * count, "resample_below": 1, "data.where": "t <= 280"}
            out = ipf("run", "plankton", settings, ranks=count)
            each = {name: figure["max"] / out["times"] for name, figure in out["per_rank"].items()}
            counts = (
                f"{each[name]:,.3g}" if each[name] < 100 else f"{each[name]:,.0f}"
                for name in ("collectives", "collective_bytes", "messages", "message_bytes")
            )
            yield count, *counts, f"{out['per_rank']['peak_memory_bytes']['max'] / 1e6:.0f}"

    show(
        "The busiest rank's traffic for each observation: plankton, 10,000 particles a rank, always resampling",
        ["Ranks", "Collectives", "Their bytes", "Messages", "Their bytes", "Peak MB"],
        rows(),
    )


def collapse() -> None:
    def rows() -> Rows:
        for size in (5, 10, 20, 40, 80, 160, 400):
            model = {
                "state.x.size": size,
                "observe.y.stride": 1,
                "simulate.count": 40,
                "method": "implicit",
                "particles": 1000,
                "resample_below": 1,
                "refresh": "off",
            }
            settings = {**model, "data.file": simulated("lorenz96", model)}
            yield (
                size,
                *(
                    f"{1000 * ipf('run', 'lorenz96', {**settings, **more})['mean_ess_fraction']:.0f}"
                    for more in ({"always_steer": "true"}, BOOTSTRAP)
                ),
            )

    show(
        "Lorenz-96, every state observed at every step: mean effective size of 1,000 particles",
        ["States", "Implicit", "Bootstrap"],
        rows(),
    )


if __name__ == "__main__":
    run_parts(
        [
            vectors,
            peers,
            default_cost,
            counts,
            compiled,
            ranks,
            growth,
            memory,
            checkpoint,
            costs,
            large,
            local_sizes,
            local_speed,
            local_traffic,
            programs,
            traced,
            dapper_step,
            traffic,
            collapse,
        ]
    )
