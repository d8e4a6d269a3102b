"""What the benchmarks and the papers' tables share: running build/ipf, and printing Markdown."""

import csv
import itertools
import json
import os
import subprocess
import sys
import tempfile
from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

ROOT = Path(__file__).resolve().parents[2]
BUILD = ROOT / "build"
Settings = Mapping[str, object]
Array = Any

SCRATCH = tempfile.TemporaryDirectory(dir=BUILD)
NUMBERS = itertools.count()


def scratch_path(suffix: str = "") -> Path:
    return Path(SCRATCH.name) / f"{next(NUMBERS)}{suffix}"


def scratch_file(text: str, suffix: str) -> Path:
    path = scratch_path(suffix)
    path.write_text(text)
    return path


def read_columns(path: Path) -> dict[str, Array]:
    table = np.genfromtxt(path, delimiter=",", skip_header=1, ndmin=2)
    with path.open() as file:
        return dict(zip(next(csv.reader(file)), table.T, strict=True))


@dataclass
class Output:
    folder: Path

    def __getitem__(self, key: str) -> Any:
        return json.loads((self.folder / "summary.json").read_text())[key]

    def table(self, name: str) -> dict[str, Array]:
        return read_columns(self.folder / name)


def ipf(
    command: str, config: str | Path, settings: Settings | None = None, *flags: str, ranks: int = 1, simd: str = ""
) -> Output:
    """A config given as a string is one of configs/. A setting without a dot is under [filter]."""
    path = ROOT / "configs" / f"{config}.toml" if isinstance(config, str) else config
    out = scratch_path()
    sets = [f"--set={key if '.' in key else 'filter.' + key}={value}" for key, value in (settings or {}).items()]
    launcher = ["mpirun", "-np", str(ranks)] if ranks > 1 else []
    arguments = [*launcher, str(BUILD / "ipf"), command, str(path), "--out", str(out), *flags, *sets]
    done = subprocess.run(arguments, env={**os.environ, "IPF_SIMD": simd}, capture_output=True, text=True, check=False)
    if done.returncode != 0:
        sys.exit(f"{' '.join(arguments)}\n{done.stderr}")
    for checkpoint in (out / "checkpoints").glob("*.h5"):
        checkpoint.unlink()
    return Output(out)


def simulated(config: str | Path, settings: Settings | None = None) -> Path:
    return ipf("simulate", config, settings).folder / "observations.csv"


def real_or_simulated(name: str, config: str, settings: Settings | None = None) -> tuple[Path, str]:
    """A series that we may not ship, from IPF_TEST_DATA; without it, a simulated one."""
    path = Path(os.environ.get("IPF_TEST_DATA", "")) / name
    return (path, name) if path.exists() else (simulated(config, settings), f"simulated data in place of {name}")


def gaussians(count: int, times: int) -> Path:
    """Independent Gaussians, each observed."""
    model = f"state.x = {{size = {count}, initial = 0, next = '0', noise = 1}}\nobserve.y.distribution = 'normal(x, 1)'"
    return scratch_file(f"time = {{start = 0, step = 1}}\n{model}\nsimulate.count = {times}\n", ".toml")


def show(title: str, header: Sequence[str], rows: Iterable[Sequence[object]]) -> None:
    print(f"### {title}\n")
    for row in itertools.chain([header, ["---"] * len(header)], rows):
        print("| " + " | ".join(map(str, row)) + " |", flush=True)
    print()


def run_parts(parts: Sequence[Callable[[], None]]) -> None:
    by_name = {part.__name__: part for part in parts}
    if unknown := set(sys.argv[1:]) - set(by_name):
        sys.exit(f"unknown part {unknown.pop()!r}; the choices are {', '.join(by_name)}")
    for name in sys.argv[1:] or by_name:
        by_name[name]()
