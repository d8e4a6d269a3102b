import os
import resource
import shutil
import signal
from pathlib import Path

import faults
import numpy as np
import pytest
from program import CONFIGS, Result, ranks_of, wait_until

SAMPLES = Path(__file__).parent / "samples"
NILE = (CONFIGS / "data/nile.csv").read_text()
LONG = {"particles": 400000, "sets": {"checkpoint.every": 40}}


@pytest.mark.parametrize(
    ("config", "stops", "settings"),
    [
        ("lorenz63", (0.1, 3, 10), {"particles": 23, "sets": {"forecast.count": 2}}),
        ("nile", (1871, 1900, 1950), {"particles": 3, "method": "bootstrap", "sets": {"output.particles": "true"}}),
        ("nile", (1872, 1900, 1969), {"particles": 101, "subset": 10, "sets": {"smoother.lag": 4}}),
        ("co2", ("1958-03-01", "1958-06-01", "1980-01-01"), {"sets": {"smoother.lag": 30, "output.particles": "true"}}),
        ("co2", ("1958-03-01", "1958-06-01", "1980-01-01"), {}),
        ("plankton", ("1997-10-01", "1998-01-01", "1999-01-01"), {"particles": 9, "sets": {"smoother.lag": 1}}),
    ],
)
def test_resuming_on_other_rank_counts_equals_the_unbroken_run(ipf, config, stops, settings):
    whole = ipf.run(config, **settings)
    for stop, ranks in zip(stops, (2, 7, 1), strict=True):
        assert len(ipf.run(config, "--resume", f"--until={stop}", out="parts", ranks=ranks, **settings).bytes) < len(
            whole.bytes
        )
    for ranks in (3, 1):  # the second finds it finished
        parts = ipf.run(config, "--resume", out="parts", ranks=ranks, **settings)
        parts.assert_same_as(whole)
    assert len(parts.checkpoints) == 2
    assert all(parts.summary[key] == whole.summary[key] for key in ("mean_distinct", "observations", "warnings"))


@pytest.mark.parametrize("method", ["implicit", "kalman"])
def test_appended_rows_are_assimilated_from_a_moved_and_respaced_config(ipf, method):
    ipf.write("data/nile.csv", NILE[: NILE.index("1920")])
    ipf.run("nile", method=method, out="daily", sets={"data.file": "data/nile.csv"})
    ipf.write("data/nile.csv", NILE)
    moved = ipf.write(
        "moved.toml", (CONFIGS / "nile.toml").read_text().replace("sqrt(1e7)", "sqrt( 10000000 )") + "# note\n"
    )
    ipf.run(moved, "--resume", out="daily", method=method, particles=1000).assert_same_as(
        ipf.run("nile", method=method)
    )


@pytest.mark.parametrize(
    ("sets", "rows", "message"),
    [
        ({"parameters.level_variance": 5}, NILE, "parameters.level_variance was '1469.1' and is now '5'"),
        ({"state.level.drift": "1"}, NILE, "state.level.drift was absent"),
        ({"filter.particles": 10}, NILE, "filter.particles was '1000'"),
        ({"smoother.lag": 1}, NILE, "smoother.lag"),
        (
            {},
            NILE.replace("1872,1160", "1872,1161"),
            "time 1872, in the part already assimilated, has changed: volume was 1160 and is now 1161",
        ),
        ({}, NILE.replace("1873,963\n", ""), "time 1873, in the part already assimilated, has changed: it is gone"),
        ({}, NILE + "1880.5,1\n", "it is new"),
    ],
    ids=range(7),
)
def test_a_changed_setup_is_refused_by_name(ipf, sets, rows, message):
    before = ipf.run("nile", "--until=1900", out="out").bytes
    assert message in ipf.refusal(
        "nile", "--resume", out="out", ranks=2, sets={"data.file": ipf.write("nile.csv", rows), **sets}
    )
    assert Result(ipf.folder / "out").bytes == before


def test_a_forcing_may_grow_but_not_change(ipf):
    body = "forcing.f = {}\nstate.x = {initial = 0, drift = 'f'}"
    ipf.run(ipf.problem(body, "time,f\n0,1\n2,3\n"), out="out")
    assert "forcing.f has changed" in ipf.refusal(ipf.problem(body, "time,f\n0,2\n2,3\n"), "--resume", out="out")
    assert ipf.run(ipf.problem(body, "time,f\n0,1\n2,3\n3,9\n"), "--resume", out="out")["x_mean"][-1] == 6


def test_damage_anywhere_is_caught_and_the_checkpoint_before_is_used(ipf):
    settings = {"method": "implicit", "particles": 20, "sets": {"checkpoint.every": 2, "smoother.lag": 1}}
    whole = ipf.run("nile", "--until=1880", **settings)
    good = ipf.run("nile", "--until=1874", **settings)
    content = good.checkpoints[-1].read_bytes()
    random = np.random.default_rng(1)
    damaged = [content[:size] for size in (0, 100, len(content) // 2, len(content) - 1)]
    for place in np.linspace(0, len(content) - 1, 60).astype(int):
        damaged.append(content[:place] + bytes([content[place] ^ 1 << random.integers(8)]) + content[place + 1 :])
    caught = 0
    for k, version in enumerate(damaged):
        shutil.copytree(good.folder, ipf.folder / f"copy{k}")
        Result(ipf.folder / f"copy{k}").checkpoints[-1].write_bytes(version)
        run = ipf.run("nile", "--resume", "--until=1880", out=f"copy{k}", ranks=3 if k % 16 == 2 else 1, **settings)
        assert run.bytes == whole.bytes
        caught += "is damaged" in run.warnings
    assert caught == len(damaged)


def test_if_all_checkpoints_are_damaged_nothing_starts_over(ipf):
    run = ipf.run("nile", "--until=1900", out="out", sets={"checkpoint.every": 7, "checkpoint.keep": 3})
    assert [path.stem[-2:] for path in run.checkpoints] == ["21", "28", "30"]
    for path in run.checkpoints:
        path.write_bytes(path.read_bytes()[:-9])
    for _ in range(2):
        assert "no checkpoint is whole" in ipf.refusal("nile", "--resume", out="out", ranks=2)


@pytest.mark.parametrize(
    ("ranks", "target", "number"),
    [(1, "launcher", signal.SIGTERM), (2, "launcher", signal.SIGUSR1), (3, "one rank", signal.SIGUSR1)],
)
def test_a_signal_checkpoints_and_exits_75(ipf, ranks, target, number):
    process = ipf.start(*ipf.arguments("volatility", **LONG), ranks=ranks)
    run = Result(ipf.folder / "out")
    wait_until(lambda: run.checkpoints)
    os.kill(process.pid if target == "launcher" else ranks_of(process)[-1], number)
    ipf.finish(process, 75)
    stopped = run.summary
    assert (stopped["status"], int(run.checkpoints[-1].stem)) == ("stopped", stopped["times"])
    until = f"--until={stopped['times'] + 5}"
    assert (
        ipf.run("volatility", "--resume", until, out="out", **LONG).bytes == ipf.run("volatility", until, **LONG).bytes
    )


@pytest.mark.parametrize("method", ["implicit", "kalman"])
def test_the_wall_time_stops_a_run_but_never_before_it_has_advanced(ipf, method):
    for times in (1, 2):
        run = ipf.run("nile", "--resume", "--walltime=0s", out="out", method=method, ranks=times, expect=75)
        assert run.summary["times"] == times
    ipf.run("nile", "--resume", "--walltime=1h", out="out", method=method).assert_same_as(
        ipf.run("nile", method=method)
    )


@pytest.mark.parametrize("ranks", [1, 2])
def test_a_full_disk_is_a_clear_error_and_spares_the_last_checkpoint(ipf, ranks):
    settings = {"particles": 1000000, "method": "bootstrap"}
    before = ipf.run("nile", "--until=1872", out="out", **settings).checkpoints[0].read_bytes()
    arguments = ipf.arguments("nile", flags=("--resume", "--until=1874"), **settings)
    process = ipf.call(
        *arguments,
        ranks=ranks,
        expect=1,
        preexec_fn=lambda: resource.setrlimit(resource.RLIMIT_FSIZE, (12_000_000,) * 2),
    )
    assert process.err.count("free some disk space") == 1
    assert [path.read_bytes() for path in (ipf.folder / "out/checkpoints").iterdir()] == [before]
    ipf.call(*arguments)


def test_runs_killed_at_random_end_with_the_unbroken_bytes(ipf):
    assert faults.torture(ipf, kills=6, seed=1)["during a checkpoint"] > 0


def test_format_version_3_still_opens_whole(ipf):
    shutil.copytree(SAMPLES / "version-3", ipf.folder / "old")
    config = ipf.folder / "old/problem.toml"
    assert (ipf.folder / "old/checkpoints/journal").exists()
    resumed = ipf.run(config, "--resume", out="old", ranks=2)
    assert "resumed after time 60" in resumed.process.err
    assert resumed.bytes.splitlines()[:59] == (SAMPLES / "version-3/estimates.csv").read_bytes().splitlines()[:59]
    np.testing.assert_allclose(resumed["x_smoothed_mean"], ipf.run(config)["x_smoothed_mean"], rtol=1e-9)


def test_a_release_that_kept_the_rounding_of_its_times_still_resumes(ipf):
    shutil.copytree(SAMPLES / "version-1-single", ipf.folder / "old")
    for until in (0.8, 1):
        run = ipf.run(ipf.folder / "old/problem.toml", "--resume", f"--until={until}", out="old")
    assert list(run["time"]) == [*map(float, np.float32([0.1, 0.2, 0.3, 0.4, 0.5])), 0.6, 0.7, 0.8, 0.9, 1]


@pytest.mark.parametrize("number", [signal.SIGTERM, signal.SIGINT])
def test_a_signal_ends_a_long_set_up_at_once(ipf, number):
    os.mkfifo(ipf.folder / "slow.toml")
    writer = os.open(ipf.folder / "slow.toml", os.O_RDWR)  # the config never comes
    process = ipf.start("run", "slow.toml", "--out=out")
    wait_until(
        lambda: any(os.path.realpath(link).endswith("slow.toml") for link in Path(f"/proc/{process.pid}/fd").iterdir())
    )
    process.send_signal(number)
    assert "nothing was written" in ipf.finish(process, 75).out
    os.close(writer)
    assert not (ipf.folder / "out").exists()


def test_format_version_2_still_opens_whole(ipf):
    sample = Result(SAMPLES / "version-2")
    assert sample.summary["refreshes"] > 0
    shutil.copytree(sample.folder, ipf.folder / "old")
    config = ipf.folder / "old/problem.toml"
    ipf.run(config, "--resume", "--until=8", out="old", ranks=2).assert_same_as(sample, or_more=True)
    finished = ipf.run(config, "--resume", out="old")
    assert finished.summary["times"] == 10
    assert finished["rate_mean"][-1] == pytest.approx(0.5, abs=0.05)
    ipf.call("plot", sample.folder, "--out", "old.png")
    assert "done" in ipf.call("status", sample.folder).out
    exact = ipf.run(ipf.folder / "old/kalman/problem.toml", "--resume", out="old/kalman")
    assert "resumed" in exact.process.err
    assert exact.log_likelihood == pytest.approx(ipf.run(ipf.folder / "old/kalman/problem.toml").log_likelihood)


def test_format_version_1_still_opens_whole(ipf):
    sample = Result(SAMPLES / "version-1")
    shutil.copytree(sample.folder, ipf.folder / "old")
    config = ipf.folder / "old/problem.toml"
    ipf.run(config, "--resume", "--until=2001-01-04", out="old", ranks=2).assert_same_as(sample, or_more=True)
    assert ipf.run(config, "--resume", out="old").summary["times"] == 5
    ipf.call("plot", sample.folder, "--out", "old.png")
    assert "done" in ipf.call("status", sample.folder).out
    fit = ipf.run(config, "--resume", command="fit", out="old/fit")
    assert "resumed after 4 runs" in fit.process.err
    assert (fit.folder / "trace.csv").read_bytes() == (sample.folder / "fit/trace.csv").read_bytes()
