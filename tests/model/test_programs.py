"""Driving a program: the answers, the hidden state, failures and stops."""

import contextlib
import json
import os
import re
import shutil
import signal
from pathlib import Path

import faults
import netCDF4
import numpy as np
import pytest
from exact import assert_log_likelihood, capped, kalman
from program import BUILD, ROOT, Result, kill, ranks_of, wait_until

TIMES, VALUES = [1, 2, 4, 5, 6], [2.5, 0.3, -2.2, np.nan, 1.1]
FOLDER = "a b;$(touch no) 'c'"


def write_restart(path, x=1.0):
    with netCDF4.Dataset(path, "w", format="NETCDF3_CLASSIC") as file:
        for name, value in (("x", x), ("hidden", 0.5), ("clock", 0)):
            file.createVariable(name, "f8")[...] = value


@pytest.fixture
def linear(ipf):
    """The mock refuses a restart whose clock is not `from`, so every test here checks the hidden state's history."""
    (ipf.folder / FOLDER).mkdir()
    shutil.copy(BUILD / "mock_program", ipf.folder / FOLDER / "my $model")
    write_restart(ipf.folder / FOLDER / "restart.nc")
    body = f"""state.x = {{initial = "normal(x, 1)", noise = 0.7}}
observe.y.distribution = "normal(x, 0.5)"
filter.particles = 12
[program]
folder = {json.dumps(FOLDER)}
command = ["./my $model", "{{from}}", "{{to}}", "{{member}}; touch {ipf.folder / "no"}"]
restart = "restart.nc"
environment.NOTES = "{ipf.folder / "notes"}"
"""
    return ipf.problem(body, "time,y\n" + "".join(f"{t},{y}\n" for t, y in zip(TIMES, VALUES, strict=True)))


def fault(text):
    return {"FAULT": text}


def noted_processes(ipf):
    return list(map(int, (ipf.folder / "notes").read_text().split())) if (ipf.folder / "notes").exists() else []


def are_gone(processes):
    return not any(Path(f"/proc/{each}").exists() for each in processes)


@pytest.mark.parametrize("method", ["bootstrap", "implicit"])
def test_a_hidden_variable_follows_its_particle_to_the_kalman_answer(ipf, linear, method):
    run = ipf.run(linear, method=method, particles=500, resample_below=1, ranks=2, sets={"smoother.lag": 1})
    step, gaps = np.array([[0.5, 1], [-0.4, 0.8]]), np.diff([0, *TIMES])
    stages = [
        (np.linalg.matrix_power(step, gap), np.diag([0.49 * gap, 0]), [[1, 0]], 0.25, y)
        for gap, y in zip(gaps, VALUES, strict=True)
    ]
    log_likelihood, means, variances = kalman([1, 0.5], np.diag([1, 0]), stages)
    assert_log_likelihood(run, log_likelihood, most_se=0.2 if method == "bootstrap" else 0.1)
    assert np.all(abs(run["x_mean"] - means[:, 0]) < 4.5 * capped(run["x_mean_se"], 3 * np.sqrt(variances[:, 0] / 500)))
    np.testing.assert_allclose(run["x_sd"], variances[:, 0] ** 0.5, rtol=0.2)
    np.testing.assert_allclose(run["x_smoothed_mean"], kalman([1, 0.5], np.diag([1, 0]), stages, 1)[1][:, 0], atol=0.3)
    assert (run.summary["failed_runs"], run["steered_steps"][0] > 0) == (0, method == "implicit")
    assert not (ipf.folder / "no").exists() and not list((run.folder / "members").iterdir())


@pytest.mark.parametrize("settings", [{"resample_below": 1}, {"method": "local", "passes": 3}, {"method": "local"}])
def test_the_bytes_are_the_same_on_any_ranks_and_across_restarts(ipf, linear, settings):
    settings = {**settings, "sets": {"forecast.count": 1}, "environment": fault("crash 3 2")}
    whole = ipf.run(linear, **settings)
    for ranks in (2, 3):
        ipf.run(linear, ranks=ranks, **settings).assert_same_as(whole)
    for stop, ranks in ((1, 3), (4, 1), (6, 2)):
        parts = ipf.run(linear, "--resume", f"--until={stop}", out="parts", ranks=ranks, **settings)
    parts.assert_same_as(whole)
    assert list(whole["nan_particles"]) == [0, 1, 0, 0, 0]


def test_kills_lose_nothing(ipf, linear):
    settings = {"particles": 40, "resample_below": 1, "sets": {"checkpoint.every": 1}}
    assert faults.torture(ipf, 4, 1, linear, settings)["runs"] > 0


def test_a_damaged_restart_in_a_checkpoint_is_found(ipf, linear):
    sets = {"checkpoint.every": 1}
    newest = ipf.run(linear, "--until=4", out="parts", sets=sets).checkpoints[-1]
    content = newest.read_bytes()
    newest.write_bytes(content.replace(b"hidden\0\0", b"hiddem\0\0", 1))
    parts = ipf.run(linear, "--resume", out="parts", sets=sets)
    assert (parts.bytes, "restart file in it fails" in parts.warnings) == (ipf.run(linear).bytes, True)


@pytest.mark.parametrize(
    ("kind", "message"),
    [
        ("crash", "killed by signal 11"),
        ("status", "status 7, saying 'the solver diverged'"),
        ("hang", "still running after program.timeout"),
        ("nan", "has NaN, an infinity or a missing value in x"),
        ("short", "is cut short"),
        ("idle", "without writing restart.nc"),
    ],
)
def test_a_member_that_fails_is_retried_then_lost_and_its_folder_is_kept(ipf, linear, kind, message):
    for method, fate in (("bootstrap", "dropped"), ("letkf", "replaced")):
        sets = {"program.timeout": "1s", "program.retries": int(kind != "hang"), "program.scratch": "$SPACE/in"}
        environment = {**fault(f"{kind} 9 4"), "SPACE": str(ipf.folder / "space")}
        run = ipf.run(linear, method=method, ranks=2, environment=environment, sets=sets)
        assert (run.summary["failed_runs"], run.summary["nan_particles"]) == (1 + (kind != "hang"), 1)
        assert message in run.warnings and fate in run.warnings and run.trust != "good"
        log = Path(re.search(r"see (.*program.log)", run.warnings)[1])
        assert (log.parent / "restart.nc").exists() and log.parents[1] == run.folder / "failures"
        assert are_gone(noted_processes(ipf)) and not list((ipf.folder / "space/in").iterdir())


def test_a_retry_that_succeeds_changes_nothing(ipf, linear):
    ipf.write("notes", "")
    run = ipf.run(linear, method="letkf", environment=fault("once 2 2"))
    assert (run.bytes, run.summary["failed_runs"], run.trust) == (ipf.run(linear, method="letkf").bytes, 1, "good")


@pytest.mark.parametrize("method", ["implicit", "local"])
def test_too_many_failures_stop_the_run_and_keep_all_before_them(ipf, linear, method):
    run = ipf.run(linear, method=method, out="parts", ranks=2, environment=fault("status -1 4"), expect=1)
    assert "too many members failed" in run.process.err and "program.log" in run.process.err
    assert (run.summary["status"], run.checkpoints[-1].stem) == ("failed", "0000000002")
    ipf.run(linear, "--resume", method=method, out="parts").assert_same_as(ipf.run(linear, method=method))


@pytest.mark.parametrize(
    ("how", "ranks"), [(signal.SIGKILL, 1), (signal.SIGKILL, 2), (signal.SIGTERM, 1), (signal.SIGUSR1, 2)]
)
def test_status_shows_the_members_and_no_child_outlives_a_stop(ipf, linear, how, ranks):
    process = ipf.start(*ipf.arguments(linear, method="bootstrap"), ranks=ranks, environment=fault("hang 8 2"))
    wait_until(lambda: len(noted_processes(ipf)) == 2)
    wait_until(lambda: "8 of 12 done, 1 running" in ipf.call("status", "out").out)
    kill(ranks_of(process)) if how == signal.SIGKILL else os.kill(ranks_of(process)[-1], how)
    process.communicate()
    wait_until(lambda: are_gone(noted_processes(ipf)), 10)
    if how != signal.SIGKILL:
        assert (process.returncode, Result(ipf.folder / "out").summary["times"]) == (75, 1)
    resumed = ipf.run(linear, "--resume", method="bootstrap", out="out")
    resumed.assert_same_as(ipf.run(linear, method="bootstrap"))


@pytest.mark.parametrize(
    ("command", "sets"),
    [
        ("run", {"program.retries": 0}),
        ("run", {"forecast.count": 1, "data.where": "t < 2"}),
        ("fit", {"parameters.q": 1, "state.x.noise": "q", "fit.q": [0.1, 2]}),
    ],
)
def test_a_signal_to_every_process_is_a_stop_and_no_failure(ipf, linear, command, sets):
    arguments = ipf.arguments(linear, command, method="bootstrap", sets=sets)
    process = ipf.start(*arguments, environment=fault("hang 11 2"))
    wait_until(lambda: len(noted_processes(ipf)) == 2)
    for each in (process.pid, *noted_processes(ipf)):
        with contextlib.suppress(ProcessLookupError):
            os.kill(each, signal.SIGTERM)
    ipf.finish(process, 75)
    summary = Result(ipf.folder / "out").summary
    assert (summary["status"], summary.get("failed_runs", 0), summary.get("times", 1)) == ("stopped", 0, 1)


def test_files_behind_links_are_never_changed_and_old_files_are_no_output(ipf, linear):
    ipf.write("input/times", "{from} {to} {member}")
    write_restart(ipf.folder / "input/old.nc")
    (ipf.folder / FOLDER / "input").symlink_to("../input")
    (ipf.folder / FOLDER / "out-old.nc").symlink_to("../input/old.nc")
    before = {path: path.read_bytes() for path in (ipf.folder / "input").iterdir()}
    script = "'./my $model' $(cat input/times) && mv restart.nc $NOTES$$ && ln -s $NOTES$$ out-new.nc"
    sets = {"program.templates": ["input/times"], "program.output": "out-*.nc", "program.scratch": f"{FOLDER}/in"}
    run = ipf.run(linear, ranks=2, sets={**sets, "program.command": json.dumps(["sh", "-c", script])})
    assert (run.bytes, len(list(ipf.folder.glob("notes*")))) == (ipf.run(linear).bytes, 60)
    idle = ipf.run(linear, expect=1, sets={**sets, "program.command": ["true"]})
    assert "without writing out-old.nc" in idle.process.err
    assert {path: path.read_bytes() for path in (ipf.folder / "input").iterdir()} == before


def test_changed_arguments_are_refused_on_resuming(ipf, linear):
    def run(member, **options):
        sets = {"program.command": ["my $model", "{from}", "{to}", member], "program.environment.PATH": "."}
        return ipf.run(linear, "--resume", "--until=1", out="out", sets=sets, **options)

    assert "steered" not in run("1/2").warnings
    assert "program.command" in run("3/2", expect=2).process.err


def test_the_service_keeps_a_file_whose_members_failed(ipf, linear):
    ipf.write("inbox/a.csv", (ipf.folder / "data.csv").read_text())
    options = {"command": "serve", "out": "served", "method": "local"}
    flags = ("--inbox=inbox", "--settle=0.1s", "--until=6")
    ipf.run(linear, *flags, environment=fault("status -1 4"), expect=1, **options)
    assert (ipf.folder / "inbox/a.csv").exists()
    ipf.run(linear, *flags, ranks=2, **options).assert_same_as(ipf.run(linear, method="local"))


def test_simulate_and_twin_run_the_program_from_a_restart_for_each_member(ipf, linear):
    (ipf.folder / "start").mkdir()
    for k in (10, 2, 1):
        write_restart(ipf.folder / f"start/{k}.nc", k)
    sets = {"program.members": "start/*.nc", "state.x.initial": "x", "state.x.noise": 0, "output.particles": "true"}
    run = ipf.run(
        linear, method="letkf", particles=3, sets={**sets, "data.file": ipf.write("none.csv", "time,y\n1,\n")}
    )
    np.testing.assert_array_equal(run["x_particles"], 0.5 * np.array([1, 2, 10]) + 0.5)
    assert ipf.run(linear, command="simulate", sets=sets).table("truth.csv")["x"][0] in (1, 1.5, 5.5)
    twins = [ipf.run(linear, "--repeats=1", command="twin", method="local", ranks=ranks) for ranks in (1, 3)]
    assert twins[0].summary["rmse"] == twins[1].summary["rmse"] < 1.5


def test_check_runs_a_member_and_says_whether_that_is_repeatable(ipf, linear):
    said = ipf.call("check", linear).out
    for part in ("the variable x", "one member ran from 0 to 1", "each rank needs about", "it is repeatable"):
        assert part in said
    by_chance = """program.command=["sh", "-c", "'./my $model' 0 1 0; printf %08d $$ | dd of=restart.nc conv=notrunc bs=1 seek=$(($(wc -c < restart.nc) - 24))"]"""
    assert "not repeatable" in ipf.call("check", linear, "--set", by_chance).out
    assert "could not be started" in ipf.call("check", linear, "--set=program.command=['./none']", expect=2).err


def test_the_fortran_example_gives_the_error_of_the_equations(ipf):
    shutil.copytree(ROOT / "docs/examples", ipf.folder / "docs/examples")
    (ipf.folder / "configs").symlink_to(ROOT / "configs")
    script = re.search(r"```sh\n(.*?)```", (ROOT / "docs/programs.md").read_text(), re.S)[1]
    ipf.call("-ec", script, program="bash", environment={"PATH": f"{BUILD}:{os.environ['PATH']}"})
    settings = {"method": "letkf", "inflation": 1.05}
    driven = ipf.run(ipf.folder / "docs/examples/program/lorenz96.toml", "--until=0.5", ranks=2, **settings)
    # They share their random numbers, so they agree far more closely than their errors.
    np.testing.assert_allclose(driven["x_mean"], ipf.run("lorenz96", "--until=0.5", **settings)["x_mean"], atol=1e-9)


@pytest.mark.parametrize("method", ["local", "bootstrap"])
def test_one_wild_member_spoils_the_verdict(ipf, linear, method):
    run = ipf.run(linear, method=method, ranks=2, environment=fault("huge 7 5"))
    assert run.trust == "lost" and "wild member at time 5: in member 7, x has reached a size of 1e+12" in run.warnings
