"""Kills one rank or all at random moments, and checks that every resumed run ends with the unbroken run's bytes."""

import collections
import random
import subprocess
import sys
import tempfile
import time

from program import Ipf, Result, kill, ranks_of

SETTINGS = {"method": "implicit", "particles": 20000, "sets": {"checkpoint.every": 4, "smoother.lag": 1}}


def strike(ipf, out, chance, duration, while_writing, config, settings):
    """Returns what was killed and when, or nothing if the run finished first."""
    process = ipf.start(*ipf.arguments(config, out=out, flags=["--resume"], **settings), ranks=chance.choice([1, 2, 3]))
    partial = set((out / "checkpoints").glob(".*.h5.*"))
    moment = time.monotonic() + chance.uniform(0, duration)

    def writing():
        return set((out / "checkpoints").glob(".*.h5.*")) - partial

    while process.poll() is None and (
        time.monotonic() < moment or not ranks_of(process) or (while_writing and not writing())
    ):
        time.sleep(0.0005)
    ranks = ranks_of(process) if process.poll() is None else []
    victims = chance.choice(["one rank", "all ranks", "all ranks and mpirun"])
    kill(
        ranks[-1:]
        and {"one rank": [chance.choice(ranks)], "all ranks": ranks, "all ranks and mpirun": [*ranks, process.pid]}[
            victims
        ]
    )
    try:
        _, errors = process.communicate(timeout=15)
    except subprocess.TimeoutExpired:  # to end the other ranks is mpirun's job, and now and then it hangs instead
        kill([*ranks_of(process), process.pid])
        _, errors = process.communicate(timeout=120)
    assert "damaged" not in errors and (ranks or process.returncode == 0), errors
    return [] if process.returncode == 0 else ["kills", victims, *(["during a checkpoint"] if writing() else [])]


def torture(ipf, kills, seed, config="nile", settings=SETTINGS):
    chance = random.Random(seed)
    began = time.monotonic()
    whole = ipf.run(config, ranks=2, **settings)
    duration = time.monotonic() - began
    tally = collections.Counter()
    while tally["kills"] < kills:
        out = ipf.folder / f"victim{tally['runs']}"
        for _ in range(2):
            struck = strike(ipf, out, chance, 0.7 * duration, tally["kills"] % 2 == 0, config, settings)
            tally.update(struck)
            duration *= 1.05 if struck else 0.8  # follows the machine's load, so that few runs finish first
        ipf.run(config, "--resume", out=out, ranks=chance.choice([1, 2, 3]), **settings)
        Result(out).assert_same_as(whole)
        tally["runs"] += 1
    return tally


if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as folder:
        runner = Ipf(folder, folder)
        try:
            print("Every run ended with the unbroken run's bytes:", dict(torture(runner, int(sys.argv[1]), seed=1)))
        finally:
            runner.end_all()
