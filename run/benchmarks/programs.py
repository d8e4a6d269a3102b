"""What driving a program costs, beside copying its restart file."""

import shutil
import subprocess
import time
from collections.abc import Iterator, Sequence

import h5py
import numpy as np
from harness import ipf, scratch_path, show

MEMBERS, WINDOWS = 8, 5


def own_work(megabytes: float, share: float) -> tuple[float, float]:
    """Seconds for each member and window, and for one copy. The program only touches its restart."""
    (folder := scratch_path()).mkdir()
    count = round(megabytes * 1e6 / 8)
    with h5py.File(folder / "restart.h5", "w") as file:
        file.update({"x": np.ones(round(share * count)), "hidden": np.ones(count - round(share * count))})
    (data := scratch_path(".csv")).write_text("time,y\n" + "".join(f"{k + 1},1\n" for k in range(WINDOWS)))
    (config := scratch_path(".toml")).write_text(f"""time = {{start = 0, step = 1}}
program = {{folder = '{folder}', command = ['touch', 'restart.h5'], restart = 'restart.h5'}}
state.x.initial = 'x + a'
state.a.initial = 'normal(0, 1)'
observe.y.distribution = 'normal(x[0], 1)'
data.file = '{data}'
filter = {{method = 'letkf', radius = 5, particles = {MEMBERS}}}
""")
    seconds = ipf("run", config)["seconds"] / (MEMBERS * WINDOWS)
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
        for megabytes, share in ((0.01, 1), (10, 0.1), (10, 1), (100, 0.1), (100, 1)):
            ours, copy = np.median([own_work(megabytes, share) for _ in range(3)], axis=0)
            yield megabytes, f"{share:.0%}", f"{1e3 * ours:.1f}", f"{1e3 * copy:.1f}", f"{ours / (3 * copy + 0.02):.2f}"

    header = ["Restart, MB", "Of which states", "ipf, ms", "One copy, ms", "ipf over three copies and 20 ms"]
    show("Driving a program: ipf's own time for each member and window, with the filter's", header, rows())
