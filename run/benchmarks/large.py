"""A million states: the start, the memory, the step, and the local filter."""

import os
import subprocess
import sys
import time
from collections.abc import Iterator, Sequence
from pathlib import Path

import h5py
import numpy as np
import rings
from harness import BUILD, ipf, scratch_file, scratch_path, show

STATES, MEMBERS = 1_000_000, 20


def lorenz96(steps: int, stride: int, states: int = STATES, cycles: int = 1) -> Path:
    data, random = scratch_path(".h5"), np.random.default_rng(1)
    x = 2 + 3 * np.sin(np.arange(states))
    with h5py.File(data, "w") as file:
        file["time"] = 0.05 * steps * np.arange(1, cycles + 1)
        values = file.create_dataset("y", (cycles, states), float)
        for cycle in range(cycles):
            for _ in range(steps):
                x = rings.lorenz96(x)
            values[cycle] = random.normal(x, 1)
    drift = "(x[i+1] - x[i-2]) * x[i-1] - x[i] + 8"
    return scratch_file(
        f"""time = {{start = 0, step = 0.05, scheme = 'rk4'}}
state.x = {{size = {states}, initial = 'normal(2 + 3 * sin(i), 0.1)', drift = '{drift}'}}
observe.y = {{distribution = 'normal(x, 1)', stride = {stride}}}
data.file = '{data}'
filter.particles = {MEMBERS}
""",
        ".toml",
    )


def step_over_plain_loops() -> tuple[float, float]:
    """Ours is the difference between two windows, without the second run that predicts the observations."""
    short, long = (
        ipf("run", lorenz96(steps, 1000), {"output.predictions": "false"})["phases"]["solve"]["max"]
        for steps in (1, 21)
    )
    arguments = [str(BUILD / "hand_written_lorenz96"), str(STATES), str(MEMBERS), "20"]
    return (long - short) / 20, float(subprocess.run(arguments, capture_output=True, check=True).stdout.split()[0])


def large() -> None:
    def rows() -> Iterator[Sequence[object]]:
        for name, stride in [("every 1,000th", 1000), ("all", 1)]:
            config = lorenz96(1, stride)
            began = time.perf_counter()
            out = ipf("run", config)
            seconds, megabytes = time.perf_counter() - began, out["per_rank"]["peak_memory_bytes"]["max"] / 1e6
            yield (
                f"The start and first step, with {name} observed",
                f"{seconds - out['phases']['write']['max']:.1f} s",
                "",
            )
            yield "The same with its checkpoint and results", f"{seconds:.1f} s", f"{megabytes:.0f} MB"
        ours, plain = np.array([step_over_plain_loops() for _ in range(3)]).T
        yield "Each further step", f"{np.median(ours):.3f} s", ""
        yield "The same as plain C++ loops", f"{np.median(plain):.3f} s", ""
        yield "Their ratio", f"{np.median(ours / plain):.2f}", ""

    show(f"A million Lorenz-96 states and {MEMBERS} particles, which fill 160 MB", ["", "Time", "Memory"], rows())


def local_sizes() -> None:
    configs = {states: lorenz96(1, 1, states, cycles=10) for states in (STATES // 10, STATES)}

    def rows() -> Iterator[Sequence[object]]:
        first = None
        for states, ranks in ((STATES // 10, 1), (STATES, 1), (STATES, 2), (STATES, 4)):
            began = time.perf_counter()
            out = ipf("run", configs[states], {"radius": 14}, ranks=ranks)
            whole, first = time.perf_counter() - began, first or out["seconds"]
            memory = (f"{out['per_rank']['peak_memory_bytes'][key] / 1e6:.0f}" for key in ("mean", "max"))
            yield (
                f"{states:,}",
                ranks,
                f"{out['seconds']:.1f}",
                f"{out['seconds'] / first:.1f}",
                f"{whole:.1f}",
                *memory,
            )

    header = ["States", "Ranks", "Seconds", "Over the first", "With the files", "MB, mean rank", "MB, largest"]
    show(f"Ten cycles of Lorenz-96 with {MEMBERS} members, a radius of 14, and every state observed", header, rows())


def local_speed() -> None:
    states, cycles = 10_000, 10
    config = lorenz96(1, 1, states, cycles)

    def by_lapack() -> float:
        arguments = [str(each) for each in (BUILD / "lapack_letkf", states, MEMBERS, 14, cycles)]
        printed = subprocess.check_output(arguments, env={**os.environ, "OPENBLAS_NUM_THREADS": "1"})
        seconds, error = map(float, printed.split())
        if not error < 0.4:
            sys.exit(f"the yardstick's error is {error}, so it is no working filter")
        return seconds

    def rows() -> Iterator[Sequence[object]]:
        for errors in ("normal(x, 1)", "student_t(2.5, x, 1)"):
            settings = {"radius": 14, "passes": 1, "observe.y.distribution": errors}
            seconds = np.array([(by_lapack(), ipf("run", config, settings)["seconds"] / cycles) for _ in range(3)])
            shown = (*np.median(seconds, axis=0) * 1e6 / states, np.median(np.divide(*seconds.T)))
            yield errors, *(f"{each:.1f}" for each in shown)

    header = ["Errors", "LETKF with LAPACK", "`local`", "Ratio"]
    show(f"Microseconds for each state and cycle: {states:,} states, {MEMBERS} members, radius 14", header, rows())


def local_traffic() -> None:
    def rows() -> Iterator[Sequence[object]]:
        for ranks in (2, 4, 8, 16, 32, 64):
            out = ipf("run", lorenz96(1, 1, 2000 * ranks, cycles=3), {"radius": 14, "passes": 1}, ranks=ranks)
            names = ("collectives", "collective_bytes", "messages", "message_bytes")
            traffic = (f"{out['per_rank'][name]['max'] / out['times']:,.0f}" for name in names)
            mean = f"{out['per_rank']['message_bytes']['mean'] / out['times']:,.0f}"
            memory = (f"{out['per_rank']['peak_memory_bytes'][key] / 1e6:.0f}" for key in ("max", "mean"))
            yield ranks, *traffic, mean, *memory

    header = ["Ranks", "Collectives", "Their bytes", "Messages", "Their bytes", "Mean rank's", "Peak MB", "Mean"]
    show(f"The busiest rank's traffic for each cycle: 2,000 states a rank, {MEMBERS} members", header, rows())
