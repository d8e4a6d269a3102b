import exact
import numpy as np
import pytest
from scipy.stats import norm


def smoothed_runs(ipf, config, lag, particles=6000, **sets):
    return [
        ipf.run(config, method="implicit", particles=particles, seed=seed, sets={"smoother.lag": lag, **sets})
        for seed in range(6)
    ]


@pytest.mark.parametrize("backward", ["true", "false"])
def test_nile_matches_the_kalman_smoother(ipf, backward):
    runs = smoothed_runs(ipf, "nile", 5, 10000, **{"smoother.backward": backward})
    exact.assert_matches(runs, ["level"], exact.nile(5), smoothed=True)
    exact.assert_matches(runs, ["level"], exact.nile())
    assert runs[0].summary["backward_acceptance"] == (1 if backward == "true" else None)


@pytest.mark.parametrize("position_noise", [0.2, 0], ids=["fixed ends", "a state without noise"])
def test_a_coupled_model_with_sparse_observations_matches_the_kalman_smoother(ipf, position_noise):
    values = [0.9, 0.1, np.nan, -1.2, -0.4, 0.8, np.nan, np.nan, 0.3, -0.5]
    config = ipf.problem(
        f"""
        state.x = {{initial = 'normal(1, 0.5)', drift = 'v'{", noise = 0.2" if position_noise else ""}}}
        state.v = {{initial = 'normal(0, 0.5)', drift = '-x - 0.3 * v', noise = 0.6}}
        observe.y.distribution = 'normal(x, 0.3)'
        """,
        "time,y\n" + "".join(f"{k + 1},{y}\n" for k, y in enumerate(values)),
        step=0.25,
    )
    one = np.eye(2) + 0.25 * np.array([[0, 1], [-1, -0.3]])
    powers = [np.linalg.matrix_power(one, k) for k in range(5)]
    q = sum(0.25 * power @ np.diag([position_noise**2, 0.36]) @ power.T for power in powers[:4])
    runs = smoothed_runs(ipf, config, 3)
    answer = exact.kalman([1, 0], 0.25 * np.eye(2), [(powers[4], q, [1, 0], 0.09, y) for y in values], 3)
    exact.assert_matches(runs, ["x", "v"], answer, smoothed=True)
    assert runs[0].summary["backward_acceptance"] == 1


@pytest.mark.parametrize("floor", [False, True])
def test_a_nonlinear_model_matches_a_grid_smoother(ipf, floor):
    values = [0.4, 1.5, 0.9, -0.3, -0.8, 0.2, 1.9, 0.1]
    config = ipf.problem(
        f"""
        state.x = {{initial = 0, next = 'x - 0.4 * sin(x)', noise = '0.4 + 0.15 * tanh(x)'{", min = -0.4" if floor else ""}}}
        observe.y.distribution = 'normal(x + 0.2 * x^3, 0.4)'
        """,
        "time,y\n" + "".join(f"{2 * k + 2},{y}\n" for k, y in enumerate(values)),
    )
    grid = np.arange(-0.4 if floor else -4, 4, 0.01)
    step = exact.transition_matrix(grid, grid - 0.4 * np.sin(grid), 0.4 + 0.15 * np.tanh(grid), floor)
    likelihoods = [norm.pdf(y, grid + 0.2 * grid**3, 0.4) for y in values]
    answer = exact.grid_filter(grid, (step @ step)[:, np.argmin(np.abs(grid))], step @ step, likelihoods, 2)
    runs = smoothed_runs(ipf, config, 2, 20000)
    exact.assert_matches(runs, ["x"], answer, smoothed=True)
    assert 0.3 < runs[0].summary["backward_acceptance"] < 1


def test_smoothing_brings_the_ship_closer(ipf):
    table = ipf.run(
        "ship", "--repeats=100", command="twin", particles=50, sets={"smoother.lag": 8, "simulate.count": 40}
    ).table("twin.csv")
    assert table["x_smoothed_error_sd"][20:32].mean() < 0.7 * table["x_error_sd"][20:32].mean()


def test_a_lag_that_cannot_fit_is_refused_at_once(ipf):
    assert "smoother.lag: this needs about" in ipf.refusal("logistic", particles=10**9, sets={"smoother.lag": 20})
