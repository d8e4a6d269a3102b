"""A million states: the start, the memory and the step."""

import subprocess
import time
from collections.abc import Iterator, Sequence
from pathlib import Path

import h5py
import numpy as np
from harness import BUILD, ipf, scratch_file, scratch_path, show

STATES, MEMBERS = 1_000_000, 20


def lorenz96(steps: int, stride: int) -> Path:
    data = scratch_path(".h5")
    with h5py.File(data, "w") as file:
        file["time"] = [0.05 * steps]
        file["y"] = 2 + 3 * np.sin(np.arange(STATES))[None]
    drift = "(x[i+1] - x[i-2]) * x[i-1] - x[i] + 8"
    return scratch_file(
        f"""time = {{start = 0, step = 0.05, scheme = 'rk4'}}
state.x = {{size = {STATES}, initial = 'normal(2 + 3 * sin(i), 0.1)', drift = '{drift}'}}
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
    arguments = [BUILD / "hand_written_lorenz96", str(STATES), str(MEMBERS), "20"]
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
