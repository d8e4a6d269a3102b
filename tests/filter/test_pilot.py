"""What the pilot predicts, and what the survey says of a problem."""

import numpy as np
import pytest
from program import FAULTS


@pytest.mark.parametrize(("start", "value", "nearest"), [(0, 179, 0), (0, -180, 0), (350, 171, 350), (350, 150, -10)])
def test_an_angle_is_predicted_round_the_circle(ipf, start, value, nearest):
    body = f"state.x.initial = 'normal({start}, 8)'\nobserve.y = {{distribution = 'normal(x, 6)', period = 360}}"
    result = ipf.run(ipf.problem(body, f"time,y\n0,{value}\n"), reject_above=4)
    predicted = result["y_predicted"][0]
    assert abs(predicted - value) <= 180
    assert abs((predicted - nearest + 180) % 360 - 180) < 4 * 8 / np.sqrt(64)
    assert result["y_predicted_sd"][0] == pytest.approx(10, rel=0.25)
    assert result.log_likelihood == 0


def test_an_angle_opposite_its_prediction_is_rejected(ipf):
    result = ipf.run(next((FAULTS / "answers/angle-outlier").glob("*.toml")))
    assert result["y_predicted"][0] == pytest.approx(0, abs=0.05)
    assert result["y_predicted_sd"][0] == pytest.approx(0.141, rel=0.2)
    assert result.log_likelihood == 0


@pytest.mark.parametrize("data", ["", "data.file = 'data.csv'"])
@pytest.mark.parametrize(
    ("state", "linear"),
    [
        ("initial = 'normal(0, 1)', drift = '-x', noise = 1", True),
        ("initial = 'normal(0, 1)', drift = '-x^3', noise = 1", False),
        ("initial = 'normal(0, 1)', drift = '-x^3'", False),
        ("initial = 1, drift = '-x^3'", False),
        ("initial = 'lognormal(0, 1)', noise = 1", False),
    ],
)
def test_only_a_linear_problem_is_called_linear(ipf, state, linear, data):
    ipf.write("data.csv", "time,y\n1,0.5\n")
    body = f"time = {{start = 0, step = 1}}\nstate.x = {{{state}}}\nobserve.y.distribution = 'normal(x, 1)'\n{data}"
    said = ipf.call("check", ipf.write("model.toml", body), "--set=filter.method=implicit").out
    assert ("the problem is linear" if linear else "the problem is not linear") in said
    assert "exact" not in said
