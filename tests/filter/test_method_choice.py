import shutil

import pytest
from program import CONFIGS, ROOT, Result

LINEAR = """
state.a = {initial = 'normal(0, 1)', drift = 'b', noise = 1}
state.b = {initial = 'normal(0, 1)', drift = '-a', noise = 1}
observe.y.distribution = 'normal(a, 1)'
time.scheme = 'rk4'
"""
ROWS = "time,y\n1,1\n2,2\n3,1\n"
VERSION_1 = ROOT / "tests/storage/samples/version-1-linear"


def linear(ipf):
    ipf.write("data.csv", ROWS)
    return ipf.write("problem.toml", "time.start = 0\ntime.step = 0.5\ndata.file = 'data.csv'" + LINEAR)


@pytest.mark.parametrize(
    ("key", "value", "fault"),
    [
        ("state.b.drift", "-sin(a)", "is not linear"),
        ("state.b.drift", "if(a > 0, a, 0)", "is not linear"),
        ("state.b.noise", "abs(a)", "is a noise that depends on a state"),
        ("state.b.min", "-100", "is a bound"),
        ("state.b.initial", "uniform(0, 1)", "is not a normal distribution"),
        ("state.b.initial", "normal(0, exp(a))", "has a spread that depends on a state"),
        ("state.b.initial", "a^2", "is not linear"),
        ("observe.y.distribution", "normal(a * b, 1)", "is not linear"),
        ("observe.y.distribution", "normal(a, exp(b))", "has a spread that depends on a state"),
        ("observe.y.distribution", "student_t(5, a, 1)", "is neither normal nor lognormal"),
        ("observe.y.period", "360", "is a period"),
    ],
)
def test_what_is_not_linear_and_gaussian_is_named(ipf, key, value, fault):
    config, said = linear(ipf), f"{key}: '{value}' {fault}"
    assert said in ipf.refusal(config, method="kalman", sets={key: f'"{value}"'})
    assert f"Method: implicit, because of {said}" in ipf.call("check", config, f'--set={key}="{value}"').out


def test_work_that_needs_particles_is_refused_or_gets_them(ipf):
    config = linear(ipf)
    ensemble = ipf.run(config, sets={"output.particles": "true"}).folder / "result.h5"
    given = ipf.write("given.toml", config.read_text().replace("initial = 'normal(0, 1)', ", ""))
    for path, key, value in (
        (given, "initial.file", ensemble),
        (config, "fit.method", "discriminant"),
        (config, "fit.segment", 3),
    ):
        assert f"{key}: " in ipf.refusal(path, method="kalman", sets={key: value})
        assert ipf.run(path, sets={key: value}).summary["method"] == "implicit"
    bridge = {"command": "bridge", "sets": {"bridge.until": 2, "bridge.end.a": 0, "bridge.end.b": 0}}
    assert "a bridge is made of particles" in ipf.refusal(config, method="kalman", **bridge)
    assert ipf.run(config, **bridge).summary["status"] == "done"


@pytest.mark.parametrize(
    "setting",
    [
        "filter.map=auto",
        "filter.always_steer=false",
        "filter.window=1",
        "filter.resample=systematic",
        "filter.resample_below=0.5",
        "filter.resample_ratio=10",
        "filter.subset=10",
        "filter.refresh=off",
        "smoother.backward=true",
    ],
)
def test_a_key_about_particles_gets_particles(ipf, setting):
    said = ipf.call("check", linear(ipf), f"--set={setting}").out
    assert f"Method: implicit, because {setting.split('=')[0]} is set" in said


def test_the_kalman_filter_is_announced_without_particles(ipf):
    run = ipf.run(linear(ipf), method="auto", particles=10, seed=3, reject_above=9, sets={"smoother.lag": 10**9})
    assert run.summary["method"] == "kalman"
    for said in (run.process.err, ipf.call("check", linear(ipf)).out):
        assert "kalman, because the problem is linear and Gaussian" in said
        assert "particles" not in said.replace(str(ipf.folder), "")


def test_a_model_too_large_is_left_to_particles(ipf):
    config = ipf.problem("state.x = {size = 2000, initial = 0, noise = 1}", "time\n1\n")
    assert "Method: kalman" in ipf.call("check", config).out
    assert "more than 2000 states" in ipf.call("check", config, "--set=state.x.size=2001").out
    assert "too much memory for this lag" in ipf.call("check", config, "--set=smoother.lag=100").out
    assert "this needs about" in ipf.refusal(config, method="kalman", sets={"state.x.size": 200000})


@pytest.mark.parametrize("settings", [{"method": "bootstrap"}, {"method": "implicit"}, {"refresh": "off"}], ids=str)
def test_a_run_ends_as_it_began(ipf, settings):
    ipf.run("nile", "--until=1900", out="out", sets={"checkpoint.every": 20}, **settings).checkpoints[-1].write_text("")
    assert "filter.method was" in ipf.refusal("nile", "--resume", out="out", method="kalman")
    ipf.run("nile", "--resume", out="out", ranks=2).assert_same_as(ipf.run("nile", **settings))
    assert ipf.run("nile", "--overwrite", out="out").summary["method"] == "kalman"


def test_a_kalman_run_whose_model_is_no_longer_linear_is_refused(ipf):
    ipf.run("nile", "--until=1900", out="out")
    assert "state.level.min was absent" in ipf.refusal("nile", "--resume", out="out", sets={"state.level.min": 0})


@pytest.mark.parametrize("command", ["run", "serve"])
def test_a_version_1_run_of_a_linear_model_keeps_its_particles(ipf, command):
    shutil.copytree(VERSION_1, ipf.folder / "old")
    config = ipf.folder / "old/problem.toml"
    assert "filter.refresh was absent" in ipf.refusal(config, "--resume", out="old", refresh="auto")
    header, *rows = (VERSION_1 / "data.csv").read_text().splitlines(keepends=True)
    ipf.write("inbox/rest.csv", header + "".join(rows[3:]))
    flags = ["--resume"] if command == "run" else ["--inbox=inbox", "--settle=0s", "--until=6"]
    run = ipf.run(config, *flags, command=command, out="old")
    assert run.bytes == (VERSION_1 / "whole.csv").read_bytes()
    assert (run.summary["method"], run.trust) == ("implicit", "doubtful")
    assert "collapse at time 2" in run.warnings


def test_a_fit_ends_as_it_began(ipf):
    settings = {"command": "fit", "particles": 20, "sets": {"fit.method": "metropolis", "fit.iterations": 10}}
    first = ipf.run("nile", out="out", method="implicit", refresh="off", **settings).table("trace.csv")
    again = ipf.run("nile", "--resume", out="out", **settings)
    assert "method implicit, because the stored run began with it" in again.process.err
    assert list(again.table("trace.csv")["level_variance"]) == list(first["level_variance"])


def test_a_kalman_service_sets_a_deadly_file_aside_and_equals_the_run(ipf):
    header, *rows = (CONFIGS / "data/nile.csv").read_text().splitlines(keepends=True)
    settings = {"sets": {"smoother.lag": 5, "forecast.count": 2}}
    flags = ("--inbox=inbox", "--settle=0s")
    ipf.write("inbox/a.csv", header + "".join(rows[:50]))
    ipf.run("nile", *flags, "--until=1920", command="serve", out="out", **settings)
    ipf.write("inbox/b.csv", header + "1920.5,900\n1920.7,1e200\n")
    ipf.write("inbox/c.csv", header + "".join(rows[50:]))
    ipf.run("nile", *flags, "--until=1970", command="serve", out="out", ranks=2, **settings)
    assert "overflows at time 1920.7" in (ipf.folder / "inbox/rejected/b.csv.reason").read_text()
    Result(ipf.folder / "out").assert_same_as(ipf.run("nile", **settings))
