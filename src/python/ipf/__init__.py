"""Estimates the state, the uncertainty and the parameters of a stochastic model from noisy observations.

    result = ipf.run("nile.toml", data=frame, particles=5000)
    ipf.plot(result)

A problem is a config file, a dict with the same keys, or a `Model`. Results are xarray datasets.
"""

from .distributions import (
    beta,
    beta_binomial,
    binomial,
    categorical,
    gamma,
    inverse_gamma,
    laplace,
    log_density,
    lognormal,
    multivariate_normal,
    negative_binomial,
    normal,
    poisson,
    rounded_normal,
    student_t,
    uniform,
)
from .errors import InputError, IpfWarning, RunError
from .filter import Filter
from .jobs import bridge, check, fit, run, simulate, twin
from .model import Model
from .native import engine
from .results import open, plot
from .tracing import at

__version__: str = engine.version
__all__ = [
    "Filter",
    "InputError",
    "IpfWarning",
    "Model",
    "RunError",
    "at",
    "beta",
    "beta_binomial",
    "binomial",
    "bridge",
    "categorical",
    "check",
    "fit",
    "gamma",
    "inverse_gamma",
    "laplace",
    "log_density",
    "lognormal",
    "multivariate_normal",
    "negative_binomial",
    "normal",
    "open",
    "plot",
    "poisson",
    "rounded_normal",
    "run",
    "simulate",
    "student_t",
    "twin",
    "uniform",
]
