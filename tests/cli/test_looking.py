"""The commands and outputs that are for people: check, plot, the log and the docs."""

import contextlib
import os
import pty
import re
import xml.etree.ElementTree

import pytest
from program import CONFIGS, ROOT


def svg_text(ipf, *arguments):
    ipf.call("plot", *arguments, "--out", "plot.svg")
    return " ".join(xml.etree.ElementTree.parse(ipf.folder / "plot.svg").getroot().itertext())


def test_check_says_what_it_understood(ipf):
    config = ipf.problem(
        "state.x = {initial = 1, noise = 2, min = 0}\nobserve.y.distribution = 'normal(x, 1)'", "time,y\n1,3\n2,\n7,5\n"
    )
    said = ipf.call("check", config, "--ranks=4", "--set=filter.particles=100000000").out
    for part in (
        "x: an SDE, starts at 1, noise 2, at least 0",
        "times from 1 to 7",
        "2 values between 3 and 5, 1 missing",
        "map auto: the problem is not linear",
        "1.1 GB",
    ):
        assert part in said


def test_a_dated_plot_shows_truth_forecast_and_overlaid_runs(ipf):
    made = ipf.run("plankton", command="simulate", out="$a^$")
    sets = {"data.file": made.folder / "observations.csv", "forecast.count": 30}
    for out in ("$a^$", "_b"):
        ipf.run("plankton", out=out, method="bootstrap", sets=sets)
    text = svg_text(ipf, "$a^$", "_b")
    for part in ("1999", "truth", "observed", "$a^$ forecast", "_b", "dgamma", "sample size", "innovation"):
        assert part in text


@pytest.mark.parametrize(
    ("config", "settings", "label"),
    [
        ("lorenz96", {"sets": {"data.where": "t < 2"}}, "by element"),
        ("co2", {}, "slope"),
        ("volatility", {}, "and its prediction"),
        ("nile", {"sets": {"data.where": "t < 0"}}, "level"),
        (
            "nile",
            {
                "command": "fit",
                "method": "implicit",
                "particles": 50,
                "sets": {"fit.method": "metropolis", "fit.iterations": 20},
            },
            "end of the warm-up",
        ),
        ("ship", {"command": "twin", "particles": 5}, "x_coverage"),
        ("transition", {"command": "bridge", "particles": 100}, "bands"),
    ],
)
def test_every_kind_of_result_is_drawn(ipf, config, settings, label):
    assert label in svg_text(ipf, ipf.run(config, **settings).folder)


def test_plot_formats_and_refusals(ipf):
    folder = ipf.run("nile").folder
    ipf.call("plot", folder)
    ipf.call("plot", folder, "--out=a.pdf")
    assert ((folder / "plot.png").read_bytes()[1:4], (ipf.folder / "a.pdf").read_bytes()[1:4]) == (b"PNG", b"PDF")
    assert "the choices are level" in ipf.call("plot", folder, "--state=x", expect=2).err
    assert "found no result.h5" in ipf.call("plot", "absent", expect=2).err
    assert "no run here" in ipf.call("status", "absent", expect=2).err


@pytest.mark.parametrize("ranks", [1, 2])
def test_a_terminal_gets_a_bar_and_a_log_gets_none(ipf, ranks):
    terminal, program_side = pty.openpty()
    ipf.start(*ipf.arguments("volatility", particles=1000000), ranks=ranks, stderr=program_side)
    os.close(program_side)
    shown = b""
    with contextlib.suppress(OSError):
        while b"left" not in shown:
            shown += os.read(terminal, 1000)
    assert re.search(rb"\[[# ]{30}\] \d+ of 500 times, about", shown)
    logged = ipf.run("nile", ranks=ranks).process.err
    assert "\033" not in logged
    assert logged.count("read 100 rows") == 1


def test_simulated_data_say_so():
    for path in (CONFIGS / "data").iterdir():
        assert path.name in ("nile.csv", "co2-monthly.csv") or path.read_text().startswith("# Simulated")


def rooms():
    """Lowest first, from the table of layers in the manual, where each row lists its rooms from the lowest."""
    table = (ROOT / "docs/development.md").read_text().split("## Layers")[1].split("\n## ")[0]
    rows = [row.split("|") for row in table.splitlines() if row.startswith("| `")]
    found = []
    for row in reversed(rows):
        for layer in re.findall(r"`(\w+)`", row[1]):
            own = [f"{layer}/{room}".removesuffix("/.") for room in re.findall(r"`([\w/.]+)`", row[3])]
            found += own if layer in own else [*own, layer]
    return found


def test_includes_point_down_only():
    order = rooms()
    folders = {str(path.parent.relative_to(ROOT / "src")) for path in (ROOT / "src").rglob("*.?pp")}
    assert folders == set(order) and len(order) > 30
    for path in (ROOT / "src").rglob("*.?pp"):
        allowed = ["ipf", *order[: order.index(str(path.parent.relative_to(ROOT / "src"))) + 1]]
        assert [
            name for name in re.findall(r'#include "([\w/]+)/', path.read_text()) if name not in allowed
        ] == [], path


def test_only_the_command_line_prints_exits_or_takes_signals():
    for path in (ROOT / "src").rglob("*.?pp"):
        if path.parent.name != "cli":
            assert not re.search(
                r"spdlog|std::c(out|err)|fmt::print|\bf?printf|\bexit\(|sigaction", path.read_text()
            ), path
