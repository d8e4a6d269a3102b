"""Runs build/ipf as a user would, and reads what it leaves."""

import contextlib
import csv
import json
import os
import signal
import subprocess
import time
from pathlib import Path

import h5py
import numpy as np

ROOT = Path(__file__).resolve().parents[2]
BUILD = ROOT / "build"
CONFIGS = ROOT / "configs"
FAULTS = ROOT / "tests" / "faults"


def read_csv(path):
    with open(path, newline="") as file:
        header, *rows = csv.reader(line for line in file if not line.startswith("#"))

    def column(k):
        try:
            return np.array([float(row[k] or "nan") for row in rows])
        except ValueError:
            return [row[k] for row in rows]

    return {name: column(k) for k, name in enumerate(header)}


def csv_text(**columns):
    """None and NaN are empty cells."""
    rows = zip(*columns.values(), strict=True)
    cells = [columns, *(["" if cell is None or cell != cell else cell for cell in row] for row in rows)]
    return "".join(",".join(map(str, row)) + "\n" for row in cells)


def wait_until(condition, seconds=60):
    deadline = time.monotonic() + seconds
    while not condition():
        assert time.monotonic() < deadline, "it never happened"
        time.sleep(0.005)


def ranks_of(process):
    """The ids of the ipf processes that a started command consists of."""
    if process.args[0] != "mpirun":
        return [process.pid]
    found = []
    with contextlib.suppress(OSError):
        for task in Path(f"/proc/{process.pid}/task").iterdir():
            found += map(int, (task / "children").read_text().split())
    return found


def kill(ids):
    for each in ids:
        with contextlib.suppress(ProcessLookupError):
            os.kill(each, signal.SIGKILL)


class Result:
    def __init__(self, folder, process=None):
        self.folder = Path(folder)
        self.process = process

    def __getitem__(self, name):
        with h5py.File(self.folder / "result.h5") as file:
            return file[name][()]

    def table(self, name="estimates.csv"):
        return read_csv(self.folder / name)

    @property
    def summary(self):
        return json.loads((self.folder / "summary.json").read_text())

    @property
    def log_likelihood(self):
        return self.summary["log_likelihood"]

    @property
    def warnings(self):
        return "\n".join(self.summary["warnings"])

    @property
    def trust(self):
        return self.summary["trust"]

    @property
    def bytes(self):
        return (self.folder / "estimates.csv").read_bytes()

    @property
    def checkpoints(self):
        return sorted((self.folder / "checkpoints").glob("[!.]*.h5"))

    def assert_same_as(self, other, or_more=False):
        assert self.bytes == other.bytes
        with h5py.File(self.folder / "result.h5") as mine, h5py.File(other.folder / "result.h5") as theirs:
            assert set(mine) >= set(theirs) if or_more else list(mine) == list(theirs)
            for name in theirs:
                np.testing.assert_array_equal(mine[name][()], theirs[name][()], err_msg=name)


class Ipf:
    """Keyword settings are keys of [filter]; `sets` holds any others."""

    def __init__(self, folder, temporary):
        self.folder = Path(folder)
        # Open MPI jobs that start together collide in a shared temporary folder, and killed ones leave files there.
        self.environment = {**os.environ, "TMPDIR": temporary, "OMPI_MCA_btl_vader_backing_directory": temporary}
        self.started = []

    def write(self, name, text):
        path = self.folder / name
        path.parent.mkdir(exist_ok=True)
        path.write_bytes(text if isinstance(text, bytes) else text.encode())
        return path

    def problem(self, body, rows="time,y\n", start=0, step=1, scheme="euler"):
        self.write("data.csv", rows)
        return self.write(
            "problem.toml",
            f'time = {{start = {start}, step = {step}, scheme = "{scheme}"}}\ndata.file = "data.csv"\n{body}\n',
        )

    def start(self, *arguments, ranks=1, program=BUILD / "ipf", environment=None, **options):
        command = [*(["mpirun", "-np", ranks] if ranks > 1 else []), program, *arguments]
        streams = {"stdin": subprocess.DEVNULL, "stdout": subprocess.PIPE, "stderr": subprocess.PIPE, **options}
        process = subprocess.Popen(
            list(map(str, command)),
            cwd=self.folder,
            env={**self.environment, **(environment or {})},
            text=True,
            errors="replace",
            **streams,
        )
        self.started.append(process)
        return process

    def finish(self, process, expect=0):
        process.out, process.err = process.communicate(timeout=900)
        assert process.returncode == expect, process.out + process.err
        return process

    def call(self, *arguments, expect=0, **options):
        return self.finish(self.start(*arguments, **options), expect)

    def arguments(self, config, command="run", out="out", flags=(), sets=None, **settings):
        path = CONFIGS / f"{config}.toml" if isinstance(config, str) else config
        changes = {**{f"filter.{key}": value for key, value in settings.items()}, **(sets or {})}
        return [command, path, "--out", out, *flags, *(f"--set={key}={value}" for key, value in changes.items())]

    def run(self, config, *flags, out=None, ranks=1, expect=0, environment=None, **settings):
        out = self.folder / (out or f"out{len(self.started)}")
        arguments = self.arguments(config, out=out, flags=flags, **settings)
        return Result(out, self.call(*arguments, ranks=ranks, expect=expect, environment=environment))

    def refusal(self, config, *flags, **settings):
        """The one message of a run that must exit 2."""
        errors = [
            line
            for line in self.run(config, *flags, expect=2, **settings).process.err.splitlines()
            if "ipf: error" in line
        ]
        assert len(errors) == 1, errors
        return errors[0]

    def end_all(self):
        for process in self.started:
            if process.poll() is None:
                kill([*ranks_of(process), process.pid])
                process.communicate()
