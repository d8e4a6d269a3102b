"""What driving a program costs, beside copying its restart file."""

import shutil
import subprocess
import time
from collections.abc import Iterator, Sequence

import h5py
import numpy as np
from harness import ipf, scratch_file, scratch_path, show

MEMBERS, WINDOWS = 8, 5


def own_work(megabytes: float, share: float) -> tuple[float, float]:
    """Seconds for each member and window, and for one copy. The program only touches its restart.

    The filter's work is taken off, by a run of the same states without a program.
    """
    (folder := scratch_path()).mkdir()
    count, states = round(megabytes * 1e6 / 8), round(share * megabytes * 1e6 / 8)
    with h5py.File(folder / "restart.h5", "w") as file:
        file.update({"x": np.ones(states), "hidden": np.ones(count - states)})
    (data := scratch_path(".csv")).write_text("time,y\n" + "".join(f"{k + 1},1\n" for k in range(WINDOWS)))
    common = f"""time = {{start = 0, step = 1}}
state.a.initial = 'normal(0, 1)'
observe.y.distribution = 'normal(x[0], 1)'
data.file = '{data}'
filter = {{method = 'letkf', radius = 5, particles = {MEMBERS}}}
"""
    program = f"program = {{folder = '{folder}', command = ['touch', 'restart.h5'], restart = 'restart.h5'}}"
    driven, alone = (
        ipf("run", scratch_file(common + model, ".toml"))["seconds"]
        for model in (f"{program}\nstate.x.initial = 'x + a'", f"state.x = {{size = {states}, initial = '1 + a'}}")
    )
    seconds = (driven - alone) / (MEMBERS * WINDOWS)
    began = time.perf_counter()
    for _ in range(MEMBERS):
        subprocess.run(["touch", folder / "restart.h5"], check=True)
    touched = time.perf_counter()
    for _ in range(MEMBERS):
        shutil.copyfile(folder / "restart.h5", folder / "copy.h5")
        (folder / "copy.h5").unlink()
    return seconds - (touched - began) / MEMBERS, (time.perf_counter() - touched) / MEMBERS


def programs() -> None:
    def rows() -> Iterator[Sequence[object]]:
        for megabytes, share in ((0.01, 1), (10, 0.1), (10, 1), (100, 0.1)):
            ours, copy = np.median([own_work(megabytes, share) for _ in range(3)], axis=0)
            yield megabytes, f"{share:.0%}", f"{1e3 * ours:.1f}", f"{1e3 * copy:.1f}", f"{ours / (3 * copy + 0.02):.2f}"

    header = ["Restart, MB", "Of which states", "ipf, ms", "One copy, ms", "ipf over three copies and 20 ms"]
    show("Driving a program: ipf's own time for each member and window", header, rows())
