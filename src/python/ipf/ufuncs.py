"""The formula for each of numpy's ufuncs. Those that take several steps are written on stand-ins."""

from typing import Any

import numpy as np

OPERATORS = {
    "+": "add",
    "-": "subtract",
    "*": "multiply",
    "/": "divide true_divide",
    "^": "power float_power",
    "<": "less",
    "<=": "less_equal",
    ">": "greater",
    ">=": "greater_equal",
    "==": "equal",
    "!=": "not_equal",
    "&&": "logical_and bitwise_and",
    "||": "logical_or bitwise_or",
}
UFUNCS = {  # each formula, and the names of numpy's and scipy's functions that it stands for
    **{f"({{0}} {sign} {{1}})": names for sign, names in OPERATORS.items()},
    **{f"{name}({{0}})": name for name in "exp expm1 log log1p log10 sqrt floor ceil erf".split()},
    **{f"{name}({{0}})": name for name in "sin cos tan sinh cosh tanh".split()},
    **{f"a{name}({{0}})": f"arc{name}" for name in "sin cos tan".split()},
    "atan2({0}, {1})": "arctan2",
    "abs({0})": "absolute fabs",
    "round({0})": "rint",
    "lgamma({0})": "gammaln",
    "logistic({0})": "expit",
    "normal_cdf({0})": "ndtr",
    "log({0} / (1 - {0}))": "logit",
    "min({0}, {1})": "minimum",
    "max({0}, {1})": "maximum",
    "mod({0}, {1})": "remainder",
    "floor({0} / {1})": "floor_divide",
    "(-{0})": "negative",
    "{0}": "positive conjugate",
    "(!{0})": "logical_not invert",
    "({0} ^ 2)": "square",
    "(1 / {0})": "reciprocal",
    "(2 ^ {0})": "exp2",
    "(log({0}) / log(2))": "log2",
    "sqrt({0} ^ 2 + {1} ^ 2)": "hypot",
    "(({0} > 0) - ({0} < 0))": "sign",
    "({0} * (pi / 180))": "deg2rad radians",
    "({0} * (180 / pi))": "rad2deg degrees",
}
PATTERNS = {name: pattern for pattern, names in UFUNCS.items() for name in names.split()}
LOGICAL = {"bitwise_and": np.logical_and, "bitwise_or": np.logical_or, "invert": np.logical_not}
SPLITTER = 2.0**27 + 1


def halves(value: Any) -> tuple[Any, Any]:
    """Veltkamp's split, into parts whose products are exact."""
    high = SPLITTER * value - (SPLITTER * value - value)
    return high, value - high


def exact_divmod(dividend: Any, divisor: Any, nearest: Any) -> tuple[Any, Any]:
    """As numpy's, which rounds no product: 1 // 0.1 is 9. `nearest` is a whole number next to the quotient."""
    (high, low), (upper, lower), rounded = halves(nearest), halves(divisor), nearest * divisor
    rest = (dividend - rounded) - (high * upper - rounded + high * lower + low * upper + low * lower)
    overshoots = np.where(divisor > 0, rest < 0, rest > 0)
    return nearest - overshoots, rest + overshoots * divisor


def clip(value: Any, low: Any, high: Any) -> Any:
    value = np.copy(value) if low is None else np.maximum(value, low)
    return value if high is None else np.minimum(value, high)
