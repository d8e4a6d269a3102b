"""A traced function agrees with numpy on awkward arguments."""

import itertools

import ipf
import numpy as np
import pytest
import scipy.special
from ipf.ufuncs import PATTERNS

pytestmark = [pytest.mark.filterwarnings("error::ipf.IpfWarning"), pytest.mark.filterwarnings("ignore::RuntimeWarning")]

AWKWARD = [0, 1, -1, 0.1, -0.1, 0.3, 0.5, -0.5, 1.5, 2.5, 3, -7, 49, 98, 1000, 1e-9, -1e-20, 2 * np.pi, 1.6e9]
FOR_NAN, FOR_INFINITY = 12345.0, 1e300


def finite(values):
    """A simulation ends at a state that is not finite."""
    return np.where(values == values, np.clip(1.0 * values, -FOR_INFINITY, FOR_INFINITY), FOR_NAN)


def assert_agree(functions, first, second, **tolerances):
    model = ipf.Model().state("a", first, size=len(first)).state("b", second, size=len(first))
    for k, function in enumerate(functions.values()):
        model.state(f"s{k}", 0, size=len(first), next=lambda a, b, function=function: finite(function(a, b)))
    made = ipf.simulate(model.observe("y", "normal(a[0], 1)"), simulate={"count": 1})
    for k, (name, function) in enumerate(functions.items()):
        np.testing.assert_allclose(made[f"s{k}"][-1], finite(function(first, second)), err_msg=str(name), **tolerances)


def pairs(seed):
    random = np.random.default_rng(seed)
    drawn = random.normal(size=(2, 100)) * 10.0 ** random.integers(-3, 4, (2, 100))
    multiples = [random.integers(-999, 999, 100) * drawn[1], drawn[1]]
    return np.hstack([np.array(list(itertools.product(AWKWARD, AWKWARD))).T, drawn, multiples])


def test_every_ufunc_agrees_on_numbers_and_on_conditions():
    functions = {}
    for name in set(PATTERNS) - {"remainder", "floor_divide"}:
        ufunc = getattr(np, name, None) or getattr(scipy.special, name)
        if "bitwise" not in name and name != "invert":
            functions[name] = lambda a, b, f=ufunc: f(*(a, b)[: f.nin])
        if any(each.startswith("?") for each in ufunc.types) and name not in ("subtract", "negative"):
            functions[f"{name} of conditions"] = lambda a, b, f=ufunc: f(*(a > 0.4, b < 100)[: f.nin])
    assert_agree(dict(sorted(functions.items())), *pairs(1), rtol=1e-12, atol=1e-15)


def test_quotients_and_remainders_are_exact():
    first, second = pairs(2)
    is_held = np.abs(first) < 1e15 * np.abs(second)
    functions = {"%": np.remainder, "//": np.floor_divide}
    for by in (0.1, -0.3, 49, 0.25, 1.5, 2 * np.pi):
        functions |= {f"% {by}": lambda a, b, by=by: a % by, f"// {by}": lambda a, b, by=by: a // by}
    assert_agree(functions, first[is_held], second[is_held], rtol=0)


def test_clips_conditions_and_signs():
    def in_place(a, b):
        own = a.copy()
        np.clip(own, 0, 1, out=own)
        return own

    limits, links = np.array([np.inf, 1, 2, np.inf]), np.ones((4, 4), bool)
    functions = [
        lambda a, b: np.clip(a, 0, np.inf) + np.clip(a, -np.inf, b) + np.clip(a, -limits, limits),
        lambda a, b: np.clip(a, a_min=0, a_max=None) + np.clip(a=a, a_min=None, a_max=b) + np.clip(3, b, a),
        lambda a, b: a.clip(0) + a.clip(max=1) + a.clip(min=b, max=2) + np.minimum(a, np.inf),
        in_place,
        lambda a, b: 1.0 * ((a > 100) + (a > 200)) + sum([a > 100, a > 200]),
        lambda a, b: np.roll(a > 0, 1) + np.where(b > 0, a > 0, a < 0)[[0, 0, 1, 2]],
        lambda a, b: 1.0 * (links @ (a > 0)) + (a > 0).sum(),
        lambda a, b: np.sign(np.log(a)),
    ]
    assert_agree(dict(enumerate(functions)), np.array([0.5, -3, 150, 1000]), np.array([1.0, -5, 2, 0]), rtol=1e-15)


@pytest.mark.parametrize(
    ("function", "message"),
    [
        (lambda x: (x > 1e7) + (x > 1e8), r"True \+ True"),
        (lambda x: (2 * (x > 1e7)) | (x > 0), "bitwise_or of whole numbers"),
        (lambda x: np.reciprocal(1 + (x > 1e7)), "reciprocal of whole numbers"),
        (lambda x: x * np.complex128(1j), "cannot hold"),
    ],
)
def test_what_has_no_formula_is_refused(function, message):
    with pytest.raises(ipf.InputError, match=message):
        ipf.Model().state("x", 0).observe("y", lambda x: ipf.normal(function(x), 1)).to_toml()
