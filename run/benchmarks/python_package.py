"""The Python package: a traced model beside its config, and a peer's own step."""

import os
import subprocess
import sys
import time
from collections.abc import Iterator, Sequence

import numpy as np
from harness import BUILD, ROOT, scratch_file, scratch_path, show

# Each side is the whole call, with its files. The program's own start, MPI's included, is timed apart and taken off.
TIMED = """
import time, ipf, python_models
from mpi4py import MPI
began = time.perf_counter()
ipf.run(python_models.{name}(), "{data}", particles={particles}, comm=MPI.COMM_WORLD, out="{out}")
if MPI.COMM_WORLD.rank == 0:
    print(time.perf_counter() - began)
"""


def output_of(command: Sequence[object], ranks: int = 1) -> str:
    paths = f"{BUILD / 'python'}:{ROOT / 'tests/support'}"
    words = map(str, [*(["mpirun", "-np", ranks] if ranks > 1 else []), *command])
    environment = {**os.environ, "PYTHONPATH": paths, "MPLBACKEND": "agg"}
    return subprocess.check_output(list(words), text=True, env=environment, stderr=subprocess.DEVNULL)


def seconds_of_both(name: str, particles: int, ranks: int) -> tuple[float, float]:
    data, mine, theirs = ROOT / f"configs/data/{name}-simulated.csv", scratch_path(), scratch_path()
    script = scratch_file(TIMED.format(name=name, data=data, particles=particles, out=mine), ".py")
    called = float(output_of([sys.executable, script], ranks))
    began = time.perf_counter()
    config = ROOT / f"configs/{name}.toml"
    output_of([BUILD / "ipf", "run", config, "--out", theirs, f"--set=filter.particles={particles}"], ranks)
    ran = time.perf_counter()
    output_of([BUILD / "ipf", "check", ROOT / "configs/nile.toml"], ranks)
    if (mine / "estimates.csv").read_bytes() != (theirs / "estimates.csv").read_bytes():
        sys.exit(f"the traced {name} differs from its config")
    return called, (ran - began) - (time.perf_counter() - ran)


def traced() -> None:
    def rows() -> Iterator[Sequence[object]]:
        for name, particles in (("lorenz63", 5000), ("lorenz63", 2000), ("lorenz96", 80)):
            for ranks in (1, 2):
                seconds = np.array([seconds_of_both(name, particles, ranks) for _ in range(5)])
                shown = (f"{each:.2f}" for each in (*np.median(seconds, axis=0), np.median(np.divide(*seconds.T))))
                yield f"{name}, {particles:,} particles", ranks, *shown

    show("A traced model beside its config", ["Case", "Ranks", "Python, s", "Command line, s", "Ratio"], rows())


DAPPER = """
import ipf, numpy as np
from dapper.mods.Lorenz96 import step

start = np.random.default_rng(0).normal(2, 3, 40)
for _ in range(500):
    start = step(start, 0, 0.05)
model = ipf.Model(step=0.05, trace=False).state("x", ipf.normal(start, 0.03), size=40, next=step)
model.observe("y", lambda x: ipf.normal(x, 1))
for seed in (1, 2, 3):
    made = ipf.simulate(model, simulate={"count": 2000}, seed=seed)
    result = ipf.run(model, made, particles=20, radius=24, seed=seed)
    errors = (result.x_mean.values - made.x.values)[400:]
    print("row", seed, f"{np.sqrt((errors**2).mean(axis=1)).mean():.3f}", f"{result.attrs['seconds']:.1f}")
"""


def dapper_step() -> None:
    lines = output_of([BUILD / "peers/bin/python", scratch_file(DAPPER, ".py")]).splitlines()
    rows = [line.split()[1:] for line in lines if line.startswith("row")]
    show("DAPPER's own Lorenz-96 step under `local`: 20 members, 2,000 cycles", ["Seed", "RMSE", "Seconds"], rows)
