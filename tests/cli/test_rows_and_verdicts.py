"""What result.h5 and the plot make of several rows at a time, of angles and logarithms, and of the verdict."""

import json
import shutil

import h5py
import numpy as np
import pytest
import xarray
from ipf.plots.figure import Choices, announce_verdicts, draw
from ipf.plots.sources import Folder
from matplotlib.figure import Figure
from program import ROOT


def panels_of(run, **choices):
    """The axes, by their titles or their labels' first words."""
    draw(figure := Figure(), [Folder.at(run.folder)], Choices(**choices))
    return {axes.get_title() or axes.get_ylabel().split()[0]: axes for axes in figure.axes if axes.get_ylabel()}


def announced(*folders):
    announce_verdicts(figure := Figure(), [Folder.at(folder) for folder in folders])
    return " ".join(text.get_text() for text in figure.texts)


@pytest.mark.parametrize("method", ["kalman", "implicit"])
def test_every_row_is_stored_and_drawn(ipf, method):
    rows = "time,y,u\n2020-01-02,5,1\n2020-01-02,7,3\n2020-01-02,9,2\n2020-01-03,,1\n2020-01-04,4,1\n"
    ipf.write("data.csv", rows)
    model = """time = {start = 2020-01-01, step = 1, unit = 'day'}
        data.file = 'data.csv'
        state.x = {initial = 2, noise = 1e-6}
        observe.y.distribution = 'normal(u * x, 2)'"""
    run = ipf.run(ipf.write("p.toml", model), method=method)
    for engine in ("netcdf4", "h5netcdf"):
        with xarray.open_dataset(run.folder / "result.h5", engine=engine) as result:
            assert list(result.row.dt.day) == [2, 2, 2, 4]
            assert list(result.y_observed_rows) == [5, 7, 9, 4]
            np.testing.assert_allclose(result.y_predicted_rows, [2, 6, 4, 2], atol=1e-3)
            np.testing.assert_allclose(result.y_innovation_rows, [3, 1, 5, 2], atol=1e-3)
            np.testing.assert_array_equal(result.y_observed, [5, np.nan, 4])
    panels = panels_of(run)
    assert list(panels["y"].lines[0].get_ydata()) == [5, 7, 9, 4]
    np.testing.assert_allclose(panels["innovation"].lines[0].get_ydata(), [1.5, 0.5, 2.5, 1], atol=1e-3)
    assert ("effective" in panels) == (method != "kalman")


def test_rows_of_an_array_keep_their_elements(ipf):
    model = "state.x = {size = 2, initial = 0, noise = 1}\nobserve.y.distribution = 'normal(x, 1)'"
    run = ipf.run(ipf.problem(model, "time,y[0],y[1]\n1,1,2\n1,3,\n2,5,6\n"))
    np.testing.assert_array_equal(run["y_observed_rows"], [[1, 2], [3, np.nan], [5, 6]])
    assert len(panels_of(run)["innovation"].lines[1].get_ydata()) == 3


def test_a_lognormal_innovation_is_drawn_in_logarithms(ipf):
    model = "state.x = {initial = 1, noise = 1e-6}\nobserve.y.distribution = 'lognormal(log(x), 0.5)'"
    run = ipf.run(ipf.problem(model, f"time,y\n1,{np.exp(2)}\n2,{np.exp(-2)}\n"))
    np.testing.assert_allclose(panels_of(run)["innovation"].lines[0].get_ydata(), [4, -4], atol=1e-3)


def test_angles_are_not_drawn_across_their_wrap(ipf):
    model = """state.a = {initial = 0, drift = 25, noise = 1, period = 360}
        observe.y = {distribution = 'normal(a, 3)', period = 360}"""
    run = ipf.run(ipf.problem(model, "time,y\n" + "".join(f"{t},{25 * t % 360}\n" for t in range(1, 40))))
    assert np.abs(run["y_innovation"]).max() < 3
    mean, observed = (line.get_ydata() for line in panels_of(run)["a"].lines)
    assert np.nanmax(np.abs(np.diff(mean))) < 30
    assert np.nanmax(np.abs([*mean, *observed])) <= 180


def test_the_plot_announces_a_verdict_that_is_not_good(ipf, tmp_path):
    good = ipf.run("nile").folder
    assert announced(good) == announced(ROOT / "tests" / "storage" / "samples" / "version-1") == ""
    lost = shutil.copytree(good, tmp_path / "copy")
    with h5py.File(lost / "result.h5", "r+") as file:
        file.attrs.update(trust="lost", warnings=json.dumps(["the $first$ reason", "another"]))
    assert announced(lost) == r"The result is LOST. the \$first\$ reason"
    ipf.call("plot", good, lost, "--out=both.svg")
    assert "LOST" in (tmp_path / "both.svg").read_text()
    fit = ipf.write("fit/summary.json", json.dumps({"trust": "doubtful", "warnings": ["two hills"]})).parent
    assert announced(fit) == "The result is DOUBTFUL. two hills"


def band_of(axes):
    return axes.collections[0].get_paths()[0].vertices


def test_estimates_between_the_times_show_the_spread_growing_and_change_nothing_else(ipf):
    model = "state = {x = {initial = 0, noise = 2}, total = {initial = 0, drift = 1, reset = true}}"
    config = ipf.problem(model + "\nobserve.y.distribution = 'normal(x, 0.001)'", "time,y\n4,1\n12,3\n")
    run = ipf.run(config, sets={"output.between": 3})
    np.testing.assert_array_equal(run["between_time"], [[1, 2, 3], [6, 8, 10]])
    np.testing.assert_allclose(run["x_between_sd"], 2 * np.sqrt([[1, 2, 3], [2, 4, 6]]), rtol=1e-5)
    np.testing.assert_allclose(run["total_between_mean"], [[1, 2, 3], [2, 4, 6]])
    assert band_of(panels_of(run)["x"])[:, 1].max() == pytest.approx(1 + 1.645 * 2 * 6**0.5, rel=1e-3)
    sets = {"output.between": 9, "checkpoint.every": 1}
    ipf.run("epidemic", "--until=3", out="parts", particles=100, sets=sets)
    parts = ipf.run("epidemic", "--resume", out="parts", particles=100, sets=sets, ranks=2)
    parts.assert_same_as(ipf.run("epidemic", particles=100), or_more=True)
    assert list(np.isfinite(parts["between_time"]).sum(axis=1)) == [6] * 16


def test_bands_of_counts_stay_above_zero_and_a_wide_prior_does_not_flatten_the_axes(ipf):
    assert band_of(panels_of(ipf.run("epidemic", method="bootstrap"))["cases"])[:, 1].min() >= 0
    model = "state.x = {initial = 'normal(0, 1000)', noise = 1}\nobserve.y.distribution = 'normal(x, 1)'"
    low, high = panels_of(ipf.run(ipf.problem(model, "time,y\n0,\n1,5\n2,6\n3,4\n4,5\n")))["x"].get_ylim()
    assert 0 < low < 4 and 6 < high < 10


def test_sites_get_lines_and_fields_get_maps_with_their_sensors(ipf):
    lakes = ipf.run("lakes")
    assert [line.get_label() for line in panels_of(lakes)["level"].lines[::2]] == ["upper", "middle", "east", "lower"]
    mean, seen = panels_of(lakes, states=["level[east]"])["level[east]"].lines
    np.testing.assert_array_equal(mean.get_ydata(), lakes["level_mean"][:, 2])
    assert np.isfinite(seen.get_ydata()).sum() == (lakes["lake_rows"] == 2).sum()
    heat = ipf.run("heat")
    mesh, sensors = panels_of(heat, time="2")["u sd, time 2"].collections
    np.testing.assert_array_equal(np.ravel(mesh.get_array()), heat["u_sd"][1].T.ravel())
    assert sorted(map(tuple, sensors.get_offsets())) == [(0.55, 3.87), (5.05, 3.83), (5.51, 0.25)]
    track = panels_of(heat, track=("u[1, 2]", "u[3,4]"))["u[3,4]"].lines[0]
    np.testing.assert_array_equal(track.get_xdata(), heat["u_mean"][:, 1, 2])
    assert "is not one element" in ipf.call("plot", heat.folder, "--state=u[99, 0]", expect=2).err
