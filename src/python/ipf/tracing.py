"""Records what a Python function does to its arguments, as a formula of the config."""

import math
from collections.abc import Callable, Iterator, Sequence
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


class UntraceableError(TypeError):
    """A function did something that a formula cannot."""


class Tracer:
    """The definitions and the constant arrays that a model's formulas have needed."""

    LONGEST = 400  # a formula is given a name past this, so that one which is used twice is not written out twice

    def __init__(self) -> None:
        self.definitions: dict[str, str] = {}
        self.arrays: dict[str, Any] = {}

    def define(self, text: str) -> str:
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
            array = np.asarray(value, float)
        except (TypeError, ValueError):
            raise UntraceableError(f"a formula cannot hold {value!r}") from None
        if not np.isfinite(array).all():
            raise UntraceableError("a formula cannot hold NaN or an infinity")
        if array.ndim == 0:
            text = repr(float(array)).removesuffix(".0")
            return Traced(self, f"({text})" if text.startswith("-") else text)
        name = next((name for name, known in self.arrays.items() if np.array_equal(known, array)), None)
        self.arrays[name := name or f"array_{len(self.arrays) + 1}_"] = array
        return Traced(self, name, array.shape, is_name=True)

    def stack(self, items: Sequence["Traced"], first: int = 0) -> "Traced":
        if any(item.shape for item in items):
            raise UntraceableError("only single numbers can be put together as an array")
        half = len(items) // 2
        if half == 0:
            return Traced(self, items[0].text, (1,))
        low, high = self.stack(items[:half], first), self.stack(items[half:], first + half)
        return Traced(self, f"if(i < {first + half}, {low.text}, {high.text})", (len(items),))

    def apply(self, pattern: str, *values: Any) -> "Traced":
        operands = [self.lift(value) for value in values]
        shape = np.broadcast_shapes(*(operand.shape for operand in operands))
        return Traced(self, pattern.format(*(operand.spread_to(shape) for operand in operands)), shape)

    def formula(self, value: Any, shape: tuple[int, ...] | None = None) -> str:
        if not isinstance(value, Distribution):
            traced = self.lift(value)
            return traced.text if shape is None else traced.spread_to(shape)
        if value.name == "multivariate_normal":
            return f"{value.name}({', '.join(self.formula(each) for each in value.arguments)})"
        shape = np.broadcast_shapes(shape or (), *(self.lift(each).shape for each in value.arguments))
        return f"{value.name}({', '.join(self.formula(each, shape) for each in value.arguments)})"


class Traced(np.lib.mixins.NDArrayOperatorsMixin):
    """Stands for a number or an array. Its text is the formula of the element at i, j and k."""

    def __init__(self, tracer: Tracer, text: str, shape: tuple[int, ...] = (), is_name: bool = False) -> None:
        self.tracer, self.shape, self.is_name = tracer, shape, is_name or len(text) > Tracer.LONGEST
        self.text = tracer.define(text) if len(text) > Tracer.LONGEST else text
        self.labels: Sequence[str] = ()

    dtype = np.dtype(float)
    ndim = property(lambda self: len(self.shape))
    size = property(lambda self: math.prod(self.shape))

    def element(self, subscripts: Sequence[str]) -> str:
        if list(subscripts) == list(INDICES[: self.ndim]):
            return self.text
        return f"{self.text if self.is_name else self.tracer.define(self.text)}[{', '.join(subscripts)}]"

    def spread_to(self, shape: tuple[int, ...]) -> str:
        """Its text within an array of a shape that it broadcasts to."""
        if not self.shape or self.shape == shape:
            return self.text
        if len(shape) > len(INDICES) or np.broadcast_shapes(self.shape, shape) != shape:
            raise UntraceableError(f"an array of the shape {self.shape} does not fit the shape {shape}")
        indices = INDICES[len(shape) - self.ndim : len(shape)]
        return self.element(["0" if length == 1 else index for index, length in zip(indices, self.shape, strict=True)])

    def __array_ufunc__(self, ufunc: Any, method: str, *inputs: Any, **options: Any) -> Any:
        out = options.pop("out", None)
        if method != "__call__" or options or (out and not isinstance(out[0], Traced)):
            raise UntraceableError(f"numpy.{ufunc.__name__} is traced only when it is called plainly")
        if ufunc.__name__ == "matmul":
            return product(*map(self.tracer.lift, inputs))
        if ufunc.__name__ not in PATTERNS:
            raise UntraceableError(f"a formula has no {ufunc.__name__}")
        return self.tracer.apply(PATTERNS[ufunc.__name__], *inputs)

    def __array_function__(self, function: Any, types: Any, arguments: Any, options: Any) -> Any:
        if function not in FUNCTIONS:
            raise UntraceableError(f"a formula has no numpy.{function.__name__}")
        return FUNCTIONS[function](self.tracer, *arguments, **options)

    def __getitem__(self, key: Any) -> "Traced":
        """Each subscript is a whole axis, a number, a label, or a traced index."""
        keys = list(key) if isinstance(key, tuple) else [key]
        rest = [slice(None)] * (self.ndim - sum(each is not Ellipsis for each in keys))
        keys = [each for given in keys for each in (rest if given is Ellipsis else [given])]
        keys += [slice(None)] * (self.ndim - len(keys))
        if len(keys) != self.ndim:
            raise IndexError(f"an array of the shape {self.shape} takes {self.ndim} subscript(s)")
        subscripts: list[str] = []
        shape: tuple[int, ...] = ()
        for each, length in zip(keys, self.shape, strict=True):
            if isinstance(each, slice) and each == slice(None):
                subscripts, shape = [*subscripts, INDICES[len(shape)]], (*shape, length)
            elif isinstance(each, str) and each in self.labels:
                subscripts.append(str(self.labels.index(each)))
            elif isinstance(each, int | np.integer):
                subscripts.append(str(range(length)[each]))
            elif isinstance(each, Traced) and not each.shape:
                subscripts.append(each.text)
            elif self.ndim == 1 and isinstance(each, Traced | np.ndarray | list) and np.ndim(each) == 1:
                index = self.tracer.lift(each if isinstance(each, Traced) else np.arange(length)[each])
                subscripts, shape = [index.text], index.shape
            else:
                raise UntraceableError(f"a formula has no subscript such as {each!r}; use numpy.roll or numpy.where")
        return Traced(self.tracer, self.element(subscripts), shape)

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
        return self

    def sum(self, axis: int | None = None) -> "Traced":
        if axis is not None and self.ndim > 1:
            raise UntraceableError("only a whole array can be summed")
        return Traced(self.tracer, f"sum({self.text})") if self.shape else self

    def mean(self, axis: int | None = None) -> "Traced":
        return self.sum(axis) / self.size


def product(left: Traced, right: Traced) -> Traced:
    if not {left.ndim, right.ndim} <= {1, 2} or left.ndim + right.ndim == 4 or left.shape[-1] != right.shape[0]:
        raise UntraceableError(f"a formula has no product of the shapes {left.shape} and {right.shape}")
    terms = left.element(["i", "m_"][-left.ndim :]), right.element(["m_", "i"][: right.ndim])
    return Traced(left.tracer, f"sum({terms[0]} * {terms[1]}, m_)", left.shape[:-1] + right.shape[1:])


def roll(tracer: Tracer, array: Traced, shift: Any, axis: Any = None) -> Traced:
    if axis is None and array.ndim > 1:
        raise UntraceableError("numpy.roll needs an axis here")
    offsets = [0] * array.ndim
    for by, along in np.broadcast(shift, axis or 0):
        offsets[along] -= int(by)
    subscripts = [f"{index}{offset:+d}" if offset else index for index, offset in zip(INDICES, offsets, strict=False)]
    return Traced(tracer, array.element(subscripts), array.shape)


def clip(tracer: Tracer, value: Any, low: Any, high: Any) -> Any:
    for pattern, limit in (("max({0}, {1})", low), ("min({0}, {1})", high)):
        value = value if limit is None else tracer.apply(pattern, value, limit)
    return value


def at(field: Any, *position: Any) -> Any:
    """Within a traced function: the field, interpolated linearly at a position in the grid's coordinates."""
    places = [field.tracer.lift(each) for each in position]
    shape = np.broadcast_shapes(*(each.shape for each in places))
    return Traced(field.tracer, f"at({field.text}, {', '.join(each.spread_to(shape) for each in places)})", shape)


FUNCTIONS: dict[Any, Callable[..., Any]] = {
    np.roll: roll,
    np.sum: lambda tracer, array, axis=None: array.sum(axis),
    np.mean: lambda tracer, array, axis=None: array.mean(axis),
    np.where: lambda tracer, *values: tracer.apply("if({0}, {1}, {2})", *values),
    np.clip: clip,
    np.round: lambda tracer, value: tracer.apply("round({0})", value),
    np.around: lambda tracer, value: tracer.apply("round({0})", value),
    np.dot: lambda tracer, left, right: product(tracer.lift(left), tracer.lift(right)),
    np.stack: lambda tracer, items, axis=0: tracer.lift(list(items)),
    np.hstack: lambda tracer, items: tracer.lift(list(items)),
    np.shape: lambda tracer, array: array.shape,
    np.ndim: lambda tracer, array: array.ndim,
}
