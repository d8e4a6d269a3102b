"""Records what a Python function does to its arguments, as a formula of the config.

Each stand-in also carries sample numbers, which follow the formula's own rules. If the function gives other numbers on
real arrays, it did something that the formula missed.
"""

import copy
import math
import re
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextvars import ContextVar
from typing import Any

import numpy as np

from .distributions import Distribution
from .labels import unmasked
from .ufuncs import LOGICAL, PATTERNS, clip, exact_divmod

INDICES = "ijk"
MAY_BE_NAN = re.compile(r"[/^]|\w\(|part_")  # a formula that divides, or takes a power or a function
LARGEST = np.finfo(float).max
# Formulas without the corrections in `Tracer.ufunc`. Stored checkpoints may have been made with those.
UNCORRECTED: ContextVar[bool] = ContextVar("uncorrected", default=False)


class UntraceableError(TypeError):
    """A function did something that a formula cannot."""


class Tracer:
    """The definitions and the constant arrays that a model's formulas have needed."""

    LONGEST = 400  # a formula is given a name past this, so that one which is used twice is not written out twice

    def __init__(self, rank: int, has_walls: bool, varying: set[str]) -> None:
        """A definition may use only the indices of the grid's `rank`. The `varying` names differ between particles."""
        self.rank, self.has_walls, self.varying = rank, has_walls, varying
        self.definitions: dict[str, str] = {}
        self.arrays: dict[str, Any] = {}

    def define(self, text: str, rank: int) -> str:
        if rank > self.rank:
            raise UntraceableError("a formula cannot make a matrix to index or to sum; work that out beforehand")
        name = self.definitions.setdefault(text, f"part_{len(self.definitions) + 1}_")
        self.varying |= {name} if self.varies(text) else set()
        return name

    def varies(self, text: str) -> bool:
        return not self.varying.isdisjoint(re.findall(r"\w+", text))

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
            given = unmasked(value)
            array = given.astype(float, casting="unsafe" if given.dtype == object else "same_kind")
        except (TypeError, ValueError):
            raise UntraceableError(f"a formula cannot hold {value!r}") from None
        if not np.isfinite(array).all():
            raise UntraceableError("a formula cannot hold NaN, an infinity or a masked value")
        if array.ndim == 0:
            text = repr(float(array)).removesuffix(".0")
            return Traced(self, f"({text})" if text.startswith("-") else text, array, dtype=given.dtype)
        name = next((name for name, known in self.arrays.items() if np.array_equal(known, array)), None)
        self.arrays[name := name or f"array_{len(self.arrays) + 1}_"] = array
        return Traced(self, name, array, dtype=given.dtype)

    def stack(self, items: Sequence["Traced"], first: int = 0) -> "Traced":
        if any(item.shape for item in items):
            raise UntraceableError("only single numbers can be put together as an array")
        text, half = items[0].text, len(items) // 2
        if half > 0:
            low, high = self.stack(items[:half], first), self.stack(items[half:], first + half)
            text = f"if(i < {first + half}, {low.text}, {high.text})"
        return Traced(
            self, text, [item.sample for item in items], True, np.result_type(*(item.dtype for item in items))
        )

    def apply(self, pattern: str, function: Callable[..., Any], *values: Any) -> "Traced":
        operands = [self.lift(value) for value in values]
        sample = function(*(operand.sample for operand in operands))
        text = pattern.format(*(operand.spread_to(np.shape(sample)) for operand in operands))
        try:
            dtype = np.result_type(function(*(np.ones((), operand.dtype) for operand in operands)))
        except TypeError:  # numpy subtracts no conditions, but Python does
            dtype = np.dtype(int)
        return Traced(self, text, sample, any(operand.counts for operand in operands), dtype)

    def ufunc(self, function: Any, *values: Any) -> "Traced":
        """Where the plain formula would differ from numpy, this takes another, or refuses."""
        name = function.__name__
        if name in ("minimum", "maximum"):  # an infinite limit is none
            none = np.inf if name == "minimum" else -np.inf
            values = tuple(finite_limit(each, none) for each in values)
        operands = [self.lift(value) for value in values]
        kinds = "".join(operand.dtype.kind for operand in operands)
        if name == "matmul":
            return product(*operands)
        if UNCORRECTED.get():
            operands = [Traced(self, each.text, each.sample, each.counts) for each in operands]
            return self.apply(PATTERNS[name], LOGICAL.get(name, function), *operands)
        if name == "add" and kinds == "bb":
            if not any(operand.shape for operand in operands):
                raise UntraceableError("True + True is 2 in Python and True in numpy; write a | b, or 1 * a + b")
            return self.ufunc(np.logical_or, *operands)
        if name in ("invert", "reciprocal") and kinds == "i" or name in LOGICAL and not all(map(is_flag, operands)):
            raise UntraceableError(f"a formula has no {name} of whole numbers; use conditions, or floats")
        if name in ("remainder", "floor_divide"):
            return self.divided(function, operands[0], operands[1], not isinstance(values[1], Traced))
        if name == "sign" and MAY_BE_NAN.search(operands[0].text):
            return self.apply("if({0} == {0}, ({0} > 0) - ({0} < 0), {0})", function, *operands)
        result = self.apply(PATTERNS[name], LOGICAL.get(name, function), *operands)
        result.dtype = np.dtype(int) if name in LOGICAL and "i" in kinds else result.dtype
        return result

    def divided(self, function: Any, dividend: "Traced", divisor: "Traced", is_constant: bool) -> "Traced":
        """The engine's mod is exact for a divisor of few digits. It divides a state by multiplying, which may round."""
        is_short = divisor.dtype.kind != "f" or is_constant and (divisor.sample.astype("f4") == divisor.sample).all()
        is_binary = is_constant and (abs(np.frexp(divisor.sample)[0]) == 0.5).all()
        if is_short and (function is np.remainder or is_binary or not self.varies(dividend.text + " " + divisor.text)):
            return self.apply(PATTERNS[function.__name__], function, dividend, divisor)
        if is_short:
            return self.apply("round(({0} - mod({0}, {1})) / {1})", function, dividend, divisor)
        by = divisor.sample if is_constant else divisor
        if function is np.floor_divide:
            return exact_divmod(dividend, by, np.rint(dividend / by))[0]
        shifted = dividend / by + 0.5  # the solver looks through `round`, and would then see no slope in the remainder
        return exact_divmod(dividend, by, shifted - shifted % 1)[1]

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

    It `counts` if that text depends on the index itself, and not only on the elements that the index picks. Its `dtype`
    says whether numpy would hold conditions, whole numbers or floats.
    """

    def __init__(self, tracer: Tracer, text: str, sample: Any, counts: bool = False, dtype: Any = None) -> None:
        kind = (np.asarray(sample).dtype if dtype is None else dtype).kind
        self.dtype: Any = np.dtype({"b": bool, "i": int, "u": int}.get(kind, float))
        self.tracer, self.sample, self.counts = tracer, np.asarray(sample, float), counts
        self.shape: tuple[int, ...] = self.sample.shape
        self.text: str = tracer.define(text, self.ndim) if len(text) > Tracer.LONGEST else text
        self.labels: Sequence[str] = ()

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
        if name in ("equal", "not_equal") and any(isinstance(each, str) for each in inputs):
            return self.compared(next(each for each in inputs if isinstance(each, str)), name == "equal")
        if name not in (*PATTERNS, "matmul", "clip"):
            raise UntraceableError(f"a formula has no {name}")
        return (clip(*inputs) if name == "clip" else self.tracer.ufunc(ufunc, *inputs)).into(target)

    def compared(self, label: str, is_equal: bool) -> "Traced":
        """A column with a label. Its sample is a number, which equals none."""
        if not self.text.isidentifier() or self.shape or "'" in label:
            raise UntraceableError("only a plain column can be compared with a label, which must have no ' in it")
        return Traced(self.tracer, f"({self.text} {'==' if is_equal else '!='} '{label}')", np.bool_(not is_equal))

    def into(self, target: "Traced | None") -> "Traced":
        if target is None or not target.shape:  # Python's own numbers never change in place
            return self
        target.text, target.counts = self.spread_to(target.shape), self.counts
        target.sample = np.broadcast_to(self.sample, target.shape)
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
        return Traced(self.tracer, self.element(subscripts), sample, bool(sample.shape), self.dtype)

    def index_for(self, key: Any, length: int) -> "Traced | None":
        if isinstance(key, slice) and key == slice(None):
            return None
        if isinstance(key, str) and key in self.labels:
            key = self.labels.index(key)
        if isinstance(key, int | np.integer | np.ndarray | list):
            key = np.arange(length)[key]
        elif not isinstance(key, Traced) or key.dtype == bool and key.shape:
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

    def clip(self, min: Any = None, max: Any = None, out: "Traced | None" = None) -> "Traced":
        return clip(self, min, max).into(out)

    def sum(self, axis: int | None = None) -> "Traced":
        if self.ndim > (self.tracer.rank if axis is None else 1):
            raise UntraceableError("only a whole field, or an array with one index, can be summed")
        text = f"sum({self.text})" if self.shape else self.text
        return Traced(
            self.tracer, text, self.sample.sum(), self.counts and not self.shape, np.result_type(self.dtype, int)
        )

    def mean(self, axis: int | None = None) -> "Traced":
        return self.sum(axis) / self.size


def finite_limit(value: Any, infinity: float) -> Any:
    if isinstance(value, Traced) or (held := unmasked(value)).dtype.kind != "f":
        return value
    return np.where(held == infinity, math.copysign(LARGEST, infinity), held)


def is_flag(value: Traced) -> bool:
    """Whether & and | mean "and" and "or" for it. Of whole numbers, only a constant's values are known."""
    is_constant = re.fullmatch(r"(?!part_)\w+", value.text) is not None
    return value.dtype != int or (is_constant and bool(np.isin(value.sample, (0, 1)).all()))


def product(left: Traced, right: Traced) -> Traced:
    if not {left.ndim, right.ndim} <= {1, 2} or left.ndim + right.ndim == 4 or left.shape[-1] != right.shape[0]:
        raise UntraceableError(f"a formula has no product of the shapes {left.shape} and {right.shape}")
    terms = left.element(["i", "m_"][-left.ndim :]), right.element(["m_", "i"][: right.ndim])
    dtype = np.result_type(left.dtype, right.dtype)
    total = Traced(left.tracer, f"sum({terms[0]} * {terms[1]}, m_)", left.sample @ right.sample, dtype=dtype)
    return left.tracer.ufunc(np.greater, total, 0) if total.dtype == bool else total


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
    return Traced(tracer, array.element(subscripts), np.roll(array.sample, shift, axis), array.counts, array.dtype)


def clipped(tracer: Tracer, a: Any, a_min: Any = None, a_max: Any = None, out: Any = None, **named: Any) -> Any:
    low, high = named.pop("min", a_min), named.pop("max", a_max)
    if named or not isinstance(out, Traced | None):
        raise UntraceableError("numpy.clip is traced only when it is called plainly")
    return tracer.lift(a).clip(low, high, out)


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
    return (
        [] if isinstance(value, str) else [value.sample if isinstance(value, Traced) else unmasked(value).astype(float)]
    )


FUNCTIONS: dict[Any, Callable[..., Any]] = {
    np.roll: roll,
    np.sum: lambda tracer, array, axis=None: array.sum(axis),
    np.mean: lambda tracer, array, axis=None: array.mean(axis),
    np.where: lambda tracer, *values: tracer.apply("if({0}, {1}, {2})", np.where, *values),
    np.clip: clipped,
    np.round: lambda tracer, value: np.rint(value),
    np.around: lambda tracer, value: np.rint(value),
    np.dot: lambda tracer, left, right: product(tracer.lift(left), tracer.lift(right)),
    np.stack: lambda tracer, items, axis=0: tracer.lift(list(items)),
    np.hstack: lambda tracer, items: tracer.lift(list(items)),
    np.copy: lambda tracer, array: array.copy(),
    np.shape: lambda tracer, array: array.shape,
    np.ndim: lambda tracer, array: array.ndim,
}
