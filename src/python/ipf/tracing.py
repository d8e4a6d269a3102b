"""Records what a Python function does to its arguments, as a formula of the config.

Each stand-in also carries sample numbers, which follow the formula's own rules. If the function gives other numbers on
real arrays, it did something that the formula missed.
"""

import copy
import math
from collections.abc import Callable, Iterator, Mapping, Sequence
from typing import Any

import numpy as np

from .distributions import Distribution

INDICES = "ijk"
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
ON_NUMBERS = {"bitwise_and": np.logical_and, "bitwise_or": np.logical_or, "invert": np.logical_not}


class UntraceableError(TypeError):
    """A function did something that a formula cannot."""


class Tracer:
    """The definitions and the constant arrays that a model's formulas have needed."""

    LONGEST = 400  # a formula is given a name past this, so that one which is used twice is not written out twice

    def __init__(self, rank: int, has_walls: bool) -> None:
        """Of the grid, whose indices are the only ones that a definition may use."""
        self.rank, self.has_walls = rank, has_walls
        self.definitions: dict[str, str] = {}
        self.arrays: dict[str, Any] = {}

    def define(self, text: str, rank: int) -> str:
        if rank > self.rank:
            raise UntraceableError("a formula cannot make a matrix to index or to sum; work that out beforehand")
        return self.definitions.setdefault(text, f"part_{len(self.definitions) + 1}_")

    def lift(self, value: Any) -> "Traced":
        """Of a number, an array, or a list that holds traced values."""
        if isinstance(value, Traced):
            return value
        if isinstance(value, list | tuple) or (isinstance(value, np.ndarray) and value.dtype == object):
            if isinstance(value, np.ndarray) and value.ndim == 0:
                return self.lift(value.item())
            if any(isinstance(item, Traced) for item in value):
                return self.stack([self.lift(item) for item in value])
        try:
            array = np.array(value, float)
        except (TypeError, ValueError):
            raise UntraceableError(f"a formula cannot hold {value!r}") from None
        if not np.isfinite(array).all():
            raise UntraceableError("a formula cannot hold NaN or an infinity")
        if array.ndim == 0:
            text = repr(float(array)).removesuffix(".0")
            return Traced(self, f"({text})" if text.startswith("-") else text, array)
        name = next((name for name, known in self.arrays.items() if np.array_equal(known, array)), None)
        self.arrays[name := name or f"array_{len(self.arrays) + 1}_"] = array
        return Traced(self, name, array)

    def stack(self, items: Sequence["Traced"], first: int = 0) -> "Traced":
        if any(item.shape for item in items):
            raise UntraceableError("only single numbers can be put together as an array")
        text, half = items[0].text, len(items) // 2
        if half > 0:
            low, high = self.stack(items[:half], first), self.stack(items[half:], first + half)
            text = f"if(i < {first + half}, {low.text}, {high.text})"
        return Traced(self, text, [item.sample for item in items], counts=True)

    def apply(self, pattern: str, function: Callable[..., Any], *values: Any) -> "Traced":
        operands = [self.lift(value) for value in values]
        sample = function(*(operand.sample for operand in operands))
        text = pattern.format(*(operand.spread_to(np.shape(sample)) for operand in operands))
        return Traced(self, text, sample, any(operand.counts for operand in operands))

    def formula(self, value: Any, shape: tuple[int, ...] | None = None) -> str:
        if not isinstance(value, Distribution):
            traced = self.lift(value)
            return traced.text if shape is None else traced.spread_to(shape)
        if value.name == "multivariate_normal":
            return f"{value.name}({', '.join(self.formula(each) for each in value.arguments)})"
        shape = np.broadcast_shapes(shape or (), *(self.lift(each).shape for each in value.arguments))
        return f"{value.name}({', '.join(self.formula(each, shape) for each in value.arguments)})"


class Traced(np.lib.mixins.NDArrayOperatorsMixin):
    """Stands for a number or an array. Its text is the formula of the element at i, j and k.

    It `counts` if that text depends on the index itself, and not only on the elements that the index picks.
    """

    def __init__(self, tracer: Tracer, text: str, sample: Any, counts: bool = False) -> None:
        self.tracer, self.sample, self.counts = tracer, np.asarray(sample, float), counts
        self.shape: tuple[int, ...] = self.sample.shape
        self.text: str = tracer.define(text, self.ndim) if len(text) > Tracer.LONGEST else text
        self.labels: Sequence[str] = ()

    dtype = np.dtype(float)
    ndim = property(lambda self: len(self.shape))
    size = property(lambda self: math.prod(self.shape))

    def element(self, subscripts: Sequence[str]) -> str:
        if list(subscripts) == list(INDICES[: self.ndim]):
            return self.text
        is_name = self.text.isidentifier() and not self.counts
        return f"{self.text if is_name else self.tracer.define(self.text, self.ndim)}[{', '.join(subscripts)}]"

    def spread_to(self, shape: tuple[int, ...]) -> str:
        """Its text within an array of a shape that it broadcasts to."""
        if not self.shape or self.shape == shape:
            return self.text
        if len(shape) > len(INDICES) or np.broadcast_shapes(self.shape, shape) != shape:
            raise UntraceableError(f"an array of the shape {self.shape} does not fit the shape {shape}")
        indices = INDICES[len(shape) - self.ndim : len(shape)]
        return self.element(["0" if length == 1 else index for index, length in zip(indices, self.shape, strict=True)])

    def __array_ufunc__(self, ufunc: Any, method: str, *inputs: Any, **options: Any) -> Any:
        (target,), name = options.pop("out", (None,)), ufunc.__name__
        if method != "__call__" or options or not isinstance(target, Traced | None):
            raise UntraceableError(f"numpy.{name} is traced only when it is called plainly")
        if name != "matmul" and name not in PATTERNS:
            raise UntraceableError(f"a formula has no {name}")
        if name == "matmul":
            result = product(*map(self.tracer.lift, inputs))
        else:
            result = self.tracer.apply(PATTERNS[name], ON_NUMBERS.get(name, ufunc), *inputs)
        if target is None or not target.shape:  # Python's own numbers never change in place
            return result
        target.text, target.counts = result.spread_to(target.shape), result.counts
        target.sample = np.broadcast_to(result.sample, target.shape)
        return target

    def __array_function__(self, function: Any, types: Any, arguments: Any, options: Any) -> Any:
        if function not in FUNCTIONS:
            raise UntraceableError(f"a formula has no numpy.{function.__name__}")
        return FUNCTIONS[function](self.tracer, *arguments, **options)

    def __getitem__(self, key: Any) -> "Traced":
        """Each subscript is a whole axis, a number, a label, or an index; arrays of indices go with no whole axis."""
        keys = list(key) if isinstance(key, tuple) else [key]
        rest = [slice(None)] * (self.ndim - sum(each is not Ellipsis for each in keys))
        keys = [each for given in keys for each in (rest if given is Ellipsis else [given])]
        keys += [slice(None)] * (self.ndim - len(keys))
        if len(keys) != self.ndim:
            raise IndexError(f"an array of the shape {self.shape} takes {self.ndim} subscript(s)")
        indices = [self.index_for(each, length) for each, length in zip(keys, self.shape, strict=True)]
        picks = [
            slice(None) if index is None else np.nan_to_num(index.sample).astype(int) % length
            for index, length in zip(indices, self.shape, strict=True)
        ]
        sample, whole = self.sample[tuple(picks)], iter(INDICES)
        if any(index is None for index in indices) and any(index is not None and index.shape for index in indices):
            raise UntraceableError("a formula cannot take both a whole axis and an array of indices")
        subscripts = [next(whole) if index is None else index.spread_to(sample.shape) for index in indices]
        return Traced(self.tracer, self.element(subscripts), sample, counts=bool(sample.shape))

    def index_for(self, key: Any, length: int) -> "Traced | None":
        if isinstance(key, slice) and key == slice(None):
            return None
        if isinstance(key, str) and key in self.labels:
            key = self.labels.index(key)
        if isinstance(key, int | np.integer | np.ndarray | list):
            key = np.arange(length)[key]
        elif not isinstance(key, Traced):
            raise UntraceableError(f"a formula has no subscript such as {key!r}; use numpy.roll or numpy.where")
        return self.tracer.lift(key)

    def __len__(self) -> int:
        if not self.shape:
            raise TypeError("a single number has no length")
        return self.shape[0]

    def __iter__(self) -> Iterator["Traced"]:
        return (self[k] for k in range(len(self)))

    def __bool__(self) -> bool:
        raise UntraceableError("a traced value is neither true nor false; use numpy.where, numpy.minimum, & and |")

    def __float__(self) -> float:
        raise UntraceableError("a traced value is no plain number; use numpy's functions in place of math's")

    def __repr__(self) -> str:
        return f"<traced {self.text}>"

    def copy(self) -> "Traced":
        return copy.copy(self)

    def sum(self, axis: int | None = None) -> "Traced":
        if self.ndim > (self.tracer.rank if axis is None else 1):
            raise UntraceableError("only a whole field, or an array with one index, can be summed")
        return Traced(self.tracer, f"sum({self.text})", self.sample.sum()) if self.shape else self

    def mean(self, axis: int | None = None) -> "Traced":
        return self.sum(axis) / self.size


def product(left: Traced, right: Traced) -> Traced:
    if not {left.ndim, right.ndim} <= {1, 2} or left.ndim + right.ndim == 4 or left.shape[-1] != right.shape[0]:
        raise UntraceableError(f"a formula has no product of the shapes {left.shape} and {right.shape}")
    terms = left.element(["i", "m_"][-left.ndim :]), right.element(["m_", "i"][: right.ndim])
    return Traced(left.tracer, f"sum({terms[0]} * {terms[1]}, m_)", left.sample @ right.sample)


def roll(tracer: Tracer, array: Traced, shift: Any, axis: Any = None) -> Traced:
    if axis is None and array.ndim > 1:
        raise UntraceableError("numpy.roll needs an axis here")
    offsets = [0] * array.ndim
    for by, along in np.broadcast(shift, axis or 0):
        offsets[along] -= int(by)
    # An index such as i+1 is the quicker, but it heeds walls, and wraps only once it picks an element.
    pattern = "mod({0}{1:+d}, {2})" if array.counts or tracer.has_walls else "{0}{1:+d}"
    axes = zip(INDICES, offsets, array.shape, strict=False)
    subscripts = [pattern.format(index, offset, length) if offset else index for index, offset, length in axes]
    return Traced(tracer, array.element(subscripts), np.roll(array.sample, shift, axis), array.counts)


def clip(tracer: Tracer, value: Any, low: Any, high: Any) -> Any:
    value = value if low is None else np.maximum(value, low)
    return value if high is None else np.minimum(value, high)


def at(field: Any, *position: Any) -> Any:
    """Within a traced function: the field, interpolated linearly at a position in the grid's coordinates."""
    pattern = f"at({field.text}, {', '.join(f'{{{k}}}' for k in range(len(position)))})"
    return field.tracer.apply(pattern, lambda *places: sum(places), *position)  # nothing real is compared with this


def samples_in(value: Any) -> list[Any]:
    """Of what a function returned, whether it was given stand-ins or numbers."""
    if isinstance(value, Distribution | Mapping):
        parts = value.arguments if isinstance(value, Distribution) else value.values()
        return [sample for part in parts for sample in samples_in(part)]
    if isinstance(value, list | tuple) or (isinstance(value, np.ndarray) and value.dtype == object and value.ndim):
        return [np.array([samples_in(item)[0] for item in value])]
    value = value.item() if isinstance(value, np.ndarray) and value.dtype == object else value
    return [] if isinstance(value, str) else [np.asarray(value.sample if isinstance(value, Traced) else value, float)]


FUNCTIONS: dict[Any, Callable[..., Any]] = {
    np.roll: roll,
    np.sum: lambda tracer, array, axis=None: array.sum(axis),
    np.mean: lambda tracer, array, axis=None: array.mean(axis),
    np.where: lambda tracer, *values: tracer.apply("if({0}, {1}, {2})", np.where, *values),
    np.clip: clip,
    np.round: lambda tracer, value: np.rint(value),
    np.around: lambda tracer, value: np.rint(value),
    np.dot: lambda tracer, left, right: product(tracer.lift(left), tracer.lift(right)),
    np.stack: lambda tracer, items, axis=0: tracer.lift(list(items)),
    np.hstack: lambda tracer, items: tracer.lift(list(items)),
    np.copy: lambda tracer, array: array.copy(),
    np.shape: lambda tracer, array: array.shape,
    np.ndim: lambda tracer, array: array.ndim,
}
