"""The distributions of a `Model`: for initial values, draws, observations and priors."""

from dataclasses import dataclass
from typing import Any


@dataclass(frozen=True)
class Distribution:
    name: str
    arguments: tuple[Any, ...]


def normal(mean: Any, sd: Any) -> Distribution:
    """The normal distribution, by its standard deviation."""
    return Distribution("normal", (mean, sd))


def lognormal(log_mean: Any, log_sd: Any) -> Distribution:
    """A positive value whose logarithm is normal."""
    return Distribution("lognormal", (log_mean, log_sd))


def student_t(dof: Any, location: Any, scale: Any) -> Distribution:
    """Heavy tails, for data with outliers."""
    return Distribution("student_t", (dof, location, scale))


def laplace(location: Any, scale: Any) -> Distribution:
    """The double exponential distribution."""
    return Distribution("laplace", (location, scale))


def gamma(shape: Any, scale: Any) -> Distribution:
    """Its mean is shape times scale."""
    return Distribution("gamma", (shape, scale))


def beta(a: Any, b: Any) -> Distribution:
    """A share between 0 and 1."""
    return Distribution("beta", (a, b))


def uniform(low: Any, high: Any) -> Distribution:
    """For initial values and draws."""
    return Distribution("uniform", (low, high))


def poisson(rate: Any) -> Distribution:
    """A count whose mean and variance are the rate."""
    return Distribution("poisson", (rate,))


def negative_binomial(mean: Any, size: Any) -> Distribution:
    """A count whose variance is mean + mean**2 / size."""
    return Distribution("negative_binomial", (mean, size))


def binomial(trials: Any, probability: Any) -> Distribution:
    """The number of successes."""
    return Distribution("binomial", (trials, probability))


def beta_binomial(trials: Any, a: Any, b: Any) -> Distribution:
    """A binomial count whose probability has a beta distribution."""
    return Distribution("beta_binomial", (trials, a, b))


def rounded_normal(mean: Any, sd: Any) -> Distribution:
    """A count: the nearest to a normal value, or 0 if that is negative."""
    return Distribution("rounded_normal", (mean, sd))


def categorical(*probabilities: Any) -> Distribution:
    """One of 0, 1, ..., with these probabilities divided by their sum."""
    return Distribution("categorical", probabilities)


def inverse_gamma(shape: Any, scale: Any) -> Distribution:
    """The scale, divided by a gamma value of this shape."""
    return Distribution("inverse_gamma", (shape, scale))


def multivariate_normal(mean: Any, covariance: Any) -> Distribution:
    """For a whole array with one index."""
    return Distribution("multivariate_normal", (mean, covariance))


def log_density(expression: Any) -> Distribution:
    """Your own normalised log-density of the observed `value`, which is an argument of the function."""
    return Distribution("log_density", (expression,))
