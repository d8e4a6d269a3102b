"""What fits leave out, and what fits and twins say of their own results."""

import re

import exact
import numpy as np
import pytest
from program import FAULTS
from scipy.stats import norm

ANSWERS = FAULTS / "answers"
WALK = "parameters.q = 1\nstate.x = {initial = 0, noise = 'q'}\nobserve.y.distribution = 'normal(x, 1)'\nsimulate.count = 30"


@pytest.mark.parametrize("start", ["{q = 1, s = 3}", "{q = 0.02, s = 0.05}", "{q = 0.3, s = 1}"])
def test_a_fit_gains_nothing_by_rejecting_good_data(ipf, start):
    run = ipf.run(ANSWERS / "reject-fit/p.toml", command="fit", reject_above=4, sets={"parameters": start})
    assert run.summary["parameters"] == pytest.approx({"q": 0.941, "s": 2.941}, abs=0.001)
    assert run.log_likelihood == pytest.approx(-265.68, abs=0.005)
    assert (run.trust, run.warnings) == ("good", "")


def test_nor_does_a_fit_with_particles(ipf):
    run = ipf.run(ANSWERS / "reject-fit/p.toml", command="fit", reject_above=4, method="implicit", particles=200)
    for name, value in (("q", 0.941), ("s", 2.941)):
        error = exact.capped(run.summary["standard_error"][name], 0.4)
        assert run.summary["parameters"][name] == pytest.approx(value, abs=0.5 * error)
    assert run.log_likelihood == pytest.approx(-265.68, abs=3 * exact.capped(run.summary["log_likelihood_sd"], 0.7))


@pytest.mark.parametrize("start", [0.01, 1, 90])
def test_outliers_are_left_out_of_the_whole_fit_and_named(ipf, start):
    y = np.random.default_rng(1).normal(5, 1, 100)
    wild = {11: 500, 40: -30, 77: 14}  # each hides the next
    y[list(wild)] = list(wild.values())
    body = f"""parameters = {{m = 4, s = {start}}}
    state.x.initial = 'm'
    observe.y.distribution = 'normal(x, s)'
    fit = {{m = [-50, 50], s = [0, 100]}}"""
    config = ipf.problem(body, "time,y\n" + "".join(f"{k // 2 + 1},{value}\n" for k, value in enumerate(y)))
    run = ipf.run(config, command="fit", reject_above=4)
    kept = np.delete(y, list(wild))
    assert run.summary["parameters"] == pytest.approx({"m": kept.mean(), "s": kept.std()}, abs=1e-4)
    assert run.log_likelihood == pytest.approx(norm.logpdf(kept, kept.mean(), kept.std()).sum())
    assert "3 of 100 values" in run.warnings
    assert "y = 500 at time 6, y = -30 at time 21, y = 14 at time 39" in run.warnings


def test_a_threshold_that_would_reject_much_of_the_data_is_doubted(ipf):
    run = ipf.run(ANSWERS / "reject-fit/p.toml", command="fit", reject_above=0.5)
    assert "too many to be outliers" in run.warnings
    assert run.trust != "good"


def test_a_fit_gives_the_warnings_of_a_run_at_its_estimate(ipf):
    config = ANSWERS / "fit-nan/p.toml"
    fit = ipf.run(config, command="fit")
    run = ipf.run(config, sets={"parameters.s": repr(fit.summary["parameters"]["s"])})
    about_nan = [warning for warning in run.summary["warnings"] if "NaN" in warning]
    assert about_nan
    assert about_nan[0] in fit.warnings
    for key in ("trust", "log_likelihood_se", "approximate"):
        assert fit.summary[key] == run.summary[key]


@pytest.mark.long
def test_a_fit_that_goes_without_renewing_says_so_and_can_be_made_to_renew(ipf):
    values = np.random.default_rng(1).normal(1, 0.5, 100) + np.linspace(0, 0.6, 100)
    config = ipf.problem(
        """
        parameters.s = 1
        state.x = {initial = 'normal(0, 20)', noise = 0.0001}
        observe.y.distribution = 'student_t(30, x, s)'
        fit.s = [0.1, 3]
        """,
        "time,y\n" + "".join(f"{k + 1},{value}\n" for k, value in enumerate(values)),
    )
    assert 'filter.refresh = "exact"' in ipf.run(config, command="fit", particles=60).warnings
    cured = ipf.run(config, command="fit", particles=60, refresh="exact")
    assert "slow enough" not in cured.warnings
    assert cured.summary["parameters"]["s"] == pytest.approx(values.std(), abs=0.08)


def test_a_twin_counts_the_repeats_that_warn_alike_on_any_rank_count(ipf):
    config = ipf.problem(WALK.replace("normal(x, 1)", "normal(x, 0.002)"))
    one, three = (ipf.run(config, "--repeats=20", command="twin", method="bootstrap", ranks=n) for n in (1, 3))
    assert re.search("20 of 20 repeats had .*collapse", one.warnings)
    assert one.trust != "good"
    assert (one.warnings, one.trust) == (three.warnings, three.trust)


@pytest.mark.parametrize(("spread", "spoilt"), [(0.5, False), (4, True)], ids=["rare", "common"])
def test_only_common_trouble_spoils_a_twins_verdict(ipf, spread, spoilt):
    # The ensemble collapses when the truth lies far out in the prior.
    body = f"state.x.initial = 'normal(0, {spread})'\nobserve.y.distribution = 'normal(x, 0.02)'\nsimulate.count = 1"
    run = ipf.run(ipf.problem(body), "--repeats=200", command="twin", method="bootstrap")
    count = int(re.search(r"(\d+) of 200 repeats had .*collapse", run.warnings)[1])
    assert (count > 40, run.trust != "good") == (spoilt, spoilt)


@pytest.mark.parametrize(("q", "trust"), [(1, "good"), (2, "doubtful"), (30, "lost")])
def test_bands_that_miss_the_truth_are_blamed_on_its_other_parameters(ipf, q, trust):
    body = WALK.replace("normal(x, 1)", "normal(x, 5)")
    run = ipf.run(ipf.problem(body), "--repeats=100", command="twin", sets={"simulate.parameters.q": q})
    assert run.trust == trust
    assert ("simulate.parameters gives the truth another q" in run.warnings) == (q != 1)


def test_one_particle_has_no_band(ipf):
    run = ipf.run(ipf.problem(WALK), "--repeats=10", command="twin", method="implicit", particles=1)
    assert re.search("poor coverage.*more particles", run.warnings)
    assert run.trust == "lost"


def test_one_repeat_has_no_standard_error_but_can_warn(ipf):
    run = ipf.run(ipf.problem(WALK), "--repeats=1", command="twin", sets={"simulate.parameters.q": 100})
    assert run.summary["rmse_standard_error"] is None
    assert "poor coverage" in run.warnings


def test_a_twin_takes_angles_round_the_circle(ipf):
    body = """state.x = {initial = 'normal(170, 3)', drift = 40, noise = 3, period = 360}
    observe.y = {distribution = 'normal(x, 4)', period = 360}
    simulate.count = 20"""
    table = ipf.run(ipf.problem(body), "--repeats=200", command="twin", particles=400).table("twin.csv")
    steady = (-9 + (81 + 4 * 9 * 16) ** 0.5) / 2  # the Kalman filter's variance
    assert np.mean(table["x_error_sd"][5:]) == pytest.approx(steady**0.5, rel=4 / 2000**0.5)
    assert np.mean(table["x_coverage"]) == pytest.approx(0.9, abs=4 * 0.3 / 1500**0.5)
    assert np.mean(table["y_residual_sd"][5:]) == pytest.approx((16 - steady) ** 0.5, rel=4 / 2000**0.5)


@pytest.mark.parametrize("method", ["kalman", "implicit"])
def test_a_state_that_is_known_is_always_covered(ipf, method):
    body = WALK + "\nstate.z = {initial = 0.1, drift = '0.3 - 0.07 * z'}"
    run = ipf.run(ipf.problem(body), "--repeats=20", command="twin", method=method)
    assert set(run.table("twin.csv")["z_coverage"]) == {1}
    assert run.trust == "good"
