"""Costs that must not grow with a run's age, or faster than its size. Each is measured on whole processes."""

import os
import subprocess
import time
from collections.abc import Callable, Iterator, Sequence
from pathlib import Path

import h5py
import numpy as np
from harness import BUILD, ipf, scratch_file, scratch_path, show

WALK = "time = {start = 0, step = 1}\nobserve.y.distribution = 'normal(x, 1)'\nfilter.method = 'bootstrap'\n"
ONE_STATE = WALK + "state.x = {initial = 0, noise = 1}\n"


def rows_of(first: int, end: int) -> str:
    return "time,y\n" + "".join(f"{k},{k % 3}\n" for k in range(first, end))


def problem(text: str, rows: int) -> Path:
    return scratch_file(f"{text}data.file = '{scratch_file(rows_of(1, rows + 1), '.csv')}'\n", ".toml")


def seconds_of(work: Callable[[], object]) -> float:
    began = time.perf_counter()
    work()
    return time.perf_counter() - began


def checkpointed_rows(scale: int) -> float:
    config = problem(ONE_STATE, 10000 * scale)
    return seconds_of(lambda: ipf("run", config, {"particles": 100, "checkpoint.every": 1000}))


def serve(age: int, files: int) -> float:
    """The seconds from the first waiting file to the last."""
    config, inbox = problem(ONE_STATE + "filter.particles = 100\n", age), scratch_path()
    out = scratch_path()
    subprocess.run([BUILD / "ipf", "run", config, "--out", out], capture_output=True, check=True)
    inbox.mkdir()
    times = range(age + 1, age + files + 3)
    for k in times:
        (inbox / f"{k}.csv").write_text(rows_of(k, k + 1))
    arguments = ["serve", str(config), "--out", str(out), "--inbox", str(inbox), "--settle=0s"]
    with subprocess.Popen([BUILD / "ipf", *arguments], stdout=subprocess.DEVNULL, stderr=subprocess.DEVNULL) as process:

        def wait_for(k: int) -> None:
            while not (inbox / f"done/{k}.csv").exists() and process.poll() is None:
                time.sleep(0.002)

        wait_for(times[1])  # each of the two copies of the results has then been written whole
        seconds = seconds_of(lambda: wait_for(times[-1]))
        process.terminate()
    return seconds


def smoother_megabytes(scale: int) -> float:
    config = problem(ONE_STATE, 1000 * scale)
    return float(
        ipf("run", config, {"particles": 2000, "smoother.lag": 1})["per_rank"]["peak_memory_bytes"]["max"] / 1e6
    )


def named_states(scale: int) -> float:
    states = "".join(f"state.s{k} = {{initial = 0, noise = 1}}\n" for k in range(250 * scale))
    config = problem(ONE_STATE + states, 20)
    return seconds_of(lambda: ipf("run", config, {"particles": 8, "output.quantiles": "false"}))


def wide_variable(scale: int) -> float:
    path, size = scratch_path(".h5"), 200 * scale
    with h5py.File(path, "w") as file:
        file["time"] = np.arange(1.0, 501)
        values = np.random.default_rng(1).normal(size=(500, size))
        file.create_dataset("y", data=values, maxshape=(None, size), chunks=(1, size), compression="gzip")
    config = scratch_file(f"{WALK}state.x = {{size = {size}, initial = 0}}\ndata.file = '{path}'\n", ".toml")
    return seconds_of(lambda: subprocess.run([BUILD / "ipf", "check", config], capture_output=True, check=True))


def refusal(scale: int) -> float:
    terms = " + ".join(f"sin(x[i + {k}] * {k + 2})" for k in range(200))
    config = problem(WALK + f"state.x = {{size = {100000 * scale}, initial = 0, drift = '{terms}'}}\n", 1)
    began = time.perf_counter()
    steered = ["--set=filter.method=implicit", "--set=filter.always_steer=true"]
    done = subprocess.run([BUILD / "ipf", "check", config, *steered], capture_output=True, text=True, check=False)
    if "operations" not in done.stderr:
        raise SystemExit(f"the model was not refused for its size: {done.stderr}")
    return time.perf_counter() - began


def chain_diagnostics(scale: int) -> float:
    """The likelihood of one particle is so rough that the chains stick."""
    fit = f"parameters.s = 0.05\nfit = {{s = [0.01, 0.1], method = 'metropolis', iterations = {3000 * scale}}}\n"
    config = problem(ONE_STATE.replace("x, 1", "x, s") + fit, 3)
    return seconds_of(lambda: ipf("fit", config, {"particles": 1}))


def costs() -> None:
    cases: list[tuple[str, Callable[[int], float], str]] = [
        ("Rows, from 10,000, with a checkpoint every 1,000", checkpointed_rows, "s"),
        ("Files that wait for a service, from 200", lambda scale: serve(1, 200 * scale), "s"),
        ("A service's age, from 10,000 rows: the time for 100 files", lambda scale: serve(10000 * scale, 100), "s"),
        ("Times, from 1,000, with a lag of 1 and 2,000 particles: the memory", smoother_megabytes, "MB"),
        ("Separately named states, from 250", named_states, "s"),
        ("The width of a compressed variable on an unlimited dimension, from 200", wide_variable, "s"),
        ("States of a model that is refused for its operations, from 100,000", refusal, "s"),
        ("Iterations of a Metropolis fit whose chains stick, from 3,000", chain_diagnostics, "s"),
    ]

    def rows() -> Iterator[Sequence[object]]:
        for name, measure, unit in cases:
            os.sync()
            small, large = np.array([[measure(1), measure(10)] for _ in range(3)]).T
            yield (
                name,
                f"{np.median(small):.3g} {unit}",
                f"{np.median(large):.3g} {unit}",
                f"{np.median(large / small):.3g}",
            )

    show("Files, at ten times the size", ["Of what", "Small", "Large", "Ratio"], rows())
