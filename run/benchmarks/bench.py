"""Speed and memory. Each ratio is the median over rounds in which its two sides run one after the other."""

import os
import time
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from functools import partial
from pathlib import Path

import numpy as np
from comparisons import peers, pypomp
from costs import costs
from effort import counts, default_cost
from harness import (
    BUILD,
    ROOT,
    Output,
    Settings,
    gaussians,
    ipf,
    run_parts,
    scratch_file,
    scratch_path,
    show,
    simulated,
)
from large import large, local_sizes, local_speed, local_traffic, lorenz96
from programs import programs
from python_package import dapper_step, traced
from timing import BOOTSTRAP, Rows, Timed, in_turn, ratio, timed, volatility_data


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


def side_by_side(run: Timed) -> float:
    """What the machine allows: two cores may share a cache, or be two threads of one."""
    with ThreadPoolExecutor(2) as pool:
        return max(pool.map(lambda _: run(), range(2)))


def ranks() -> None:
    def rows() -> Rows:
        million = {**BOOTSTRAP, "particles": 10**6, "data.where": "t <= 100"}
        for name, config, settings in (
            ("Implicit Lorenz-63, 2,000 particles", "lorenz63", {"particles": 2000}),
            ("The same, 20,000", "lorenz63", {"particles": 20000}),
            ("Bootstrap volatility, a million", "volatility", million),
            ("`local`, 100,000 states", lorenz96(1, 1, 100_000, cycles=5), {"radius": 14}),
        ):
            alone = timed(config, settings)
            seconds = in_turn(alone, timed(config, settings, ranks=2), partial(side_by_side, alone), rounds=7)
            yield name, ratio(seconds[0], seconds[1]), ratio(2 * seconds[0], seconds[2])

    show("Two ranks beside one", ["Case", "Speed-up", "Of two separate runs at once"], rows())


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
            pypomp,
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
