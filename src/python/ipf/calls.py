"""Calling a user's functions: by their arguments' names, and as a step on numpy arrays."""

import contextlib
import hashlib
import inspect
import math
import types
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from .errors import InputError
from .outline import Outline
from .tracing import INDICES

Array = Any


@dataclass
class Call:
    function: Callable[..., Any]
    where: str
    arguments: dict[str, str]  # the model's name for each, in order
    by_keyword: list[str]
    arrange: Callable[[Any], Any] = lambda result: result  # puts a result with labels in the model's order

    @staticmethod
    def matching(function: Callable[..., Any], where: str, known: Sequence[str], itself: str | None) -> "Call":
        """An argument that the model does not know keeps its default, or is a data column, or the state `itself`."""
        parameters, arguments = inspect.signature(function).parameters, {}
        for k, (name, each) in enumerate(parameters.items()):
            if each.kind in (each.VAR_POSITIONAL, each.VAR_KEYWORD) or (
                each.default is not each.empty and name not in known
            ):
                continue
            if name in (*known, *INDICES) or where.startswith("observe."):
                arguments[name] = name
            elif k == 0 and itself is not None and itself not in parameters:
                arguments[name] = itself
            else:
                raise InputError(
                    f"{where}: its function has an argument {name!r}, and the model has only {', '.join(known)}"
                )
        # By position where possible, since a decorator's wrapper may take no keywords.
        in_order = [name for name, own in zip(parameters, arguments, strict=False) if name == own]
        named = [
            name
            for name in arguments
            if name not in in_order or parameters[name].kind == inspect.Parameter.KEYWORD_ONLY
        ]
        return Call(function, where, arguments, named)

    def __call__(self, known: Mapping[str, Any]) -> Any:
        values = {own: known[name] for own, name in self.arguments.items()}
        named = {own: values.pop(own) for own in self.by_keyword}
        if (result := self.function(*values.values(), **named)) is None:
            raise InputError(f"{self.where}: its function returned nothing")
        return self.arrange(result)

    def refuse_if_by_position(self, outline: Outline, outcome: Callable[["Call"], list[Array]]) -> None:
        """Its arguments are plain arrays, so it would combine them wrongly with an object that is in another order."""
        ordered = with_named(self.function, outline.in_order)
        if ordered is self.function:
            return
        pairs = zip(outcome(self), outcome(replace(self, function=ordered)), strict=True)
        if not all(np.shape(one) == np.shape(other) and agree(one, other) for one, other in pairs):
            raise InputError(
                f"{self.where}: its function uses a pandas or xarray object by position, whose labels are in another "
                "order than the model's; make that a parameter, and take it as an argument"
            )


def with_named(value: Any, change: Callable[[Any], Any], depth: int = 4) -> Any:
    """A function in which each object that it names has been changed. If none was, it is the same function."""
    if not isinstance(value, types.FunctionType):
        return change(value)
    with contextlib.suppress(ValueError):  # a name that has no value yet
        named = inspect.getclosurevars(value)
        old: list[Any] = [
            named.nonlocals,
            named.globals,
            dict(enumerate(value.__defaults__ or ())),
            value.__kwdefaults__ or {},
        ]
        new = [{key: with_named(each, change, depth - 1) for key, each in part.items() if depth} for part in old]
        if any(changed[key] is not part[key] for part, changed in zip(old, new, strict=True) for key in changed):
            cells = tuple(types.CellType(new[0][name]) for name in value.__code__.co_freevars)
            value = types.FunctionType(value.__code__, value.__globals__ | new[1], None, (*new[2].values(),), cells)
            value.__kwdefaults__ = new[3]
    return value


def essence(value: Any, depth: int = 4) -> Iterator[bytes]:
    """Of a function: its code, and the numbers and functions that it names."""
    if isinstance(value, int | float | np.number) or (isinstance(value, np.ndarray) and value.dtype != object):
        yield np.asarray(value).tobytes()
    elif isinstance(value, types.CodeType):
        yield value.co_code + " ".join(value.co_names).encode()
        yield from (part for each in value.co_consts for part in essence(each, depth))
    elif isinstance(value, types.FunctionType) and depth > 0:
        named = inspect.getclosurevars(value)
        for each in (value.__code__, *(value.__defaults__ or ()), *named.nonlocals.values(), *named.globals.values()):
            yield from essence(each, depth - 1)


def agree(one: Array, other: Array) -> bool:
    return np.allclose(one, other, 1e-9, 1e-12 * np.abs(other[np.isfinite(other)]).max(initial=0), equal_nan=True)


class NumpyStep:
    """Steps all the states of a batch. A function gets the whole batch for as long as it treats members separately."""

    def __init__(
        self,
        shapes: dict[str, tuple[int, ...]],
        drifts: dict[str, Call],
        nexts: dict[str, Call],
        constants: dict[str, Any],
        scheme: str,
        outline: Outline,
    ) -> None:
        self.outline = outline
        self.shapes, self.drifts, self.nexts, self.constants, self.scheme = shapes, drifts, nexts, constants, scheme
        self.calls = drifts | nexts
        self.takes_batches: dict[str, bool] = {}
        self.random = np.random.default_rng(0)
        wanted = {name for call in self.calls.values() for name in call.arguments.values()}
        self.passed = sorted(wanted - {*shapes, *constants, "t", "dt"})  # the engine gives these, so they can be fitted
        self.needs_whole_steps = any("dt" not in call.arguments.values() for call in nexts.values())
        self.places, first = {}, 0
        for name, shape in shapes.items():
            self.places[name] = slice(first, first := first + math.prod(shape))
        # So that a checkpoint of another model is refused.
        parts = (*(call.function for call in self.calls.values()), *constants.values())
        digest = hashlib.sha256(b"".join(part for each in parts for part in essence(each)))
        self.name = f"Python step {digest.hexdigest()[:16]}"

    def result(self, name: str, states: Array, others: Mapping[str, Any], call: Call | None = None) -> Array:
        """`states` is one member, or has a row for each."""
        call, batch = call or self.calls[name], states.shape[:-1]
        own = {
            each: states[..., self.places[each]].reshape(batch + self.shapes[each]).copy()[()]
            for each in call.arguments.values()
            if each in self.shapes
        }
        result = self.outline.numbers(call({**others, **own}), call.where).astype(float, copy=False)
        if result.shape not in ((), self.shapes[name], batch + self.shapes[name]):
            raise InputError(f"state.{name}: its function gave the shape {result.shape}, not {self.shapes[name]}")
        return np.broadcast_to(result, batch + self.shapes[name]).reshape(*batch, -1)

    def alone(self, name: str, member: Array, others: Mapping[str, Any], call: Call | None = None) -> Array:
        try:
            return self.result(name, member, others, call)
        except (IndexError, ValueError):  # it may be written for batches only
            if self.takes_batches.get(name) is False:
                raise
            return self.result(name, member[None], others, call)[0]

    def try_out(self, name: str, member: Array, others: Mapping[str, Any]) -> bool:
        """Returns whether it takes batches. One that is written for a single member may mix them without any error."""
        if not agree(self.alone(name, member, others), self.alone(name, member, others)):
            raise InputError(f"{self.calls[name].where}: its function draws random numbers; use `noise` for that")
        count = next(count for count in range(3, 99) if all(count not in shape for shape in self.shapes.values()))
        trial = member + (0.3 * member + 0.1) * self.random.random((count, len(member)))
        self.calls[name].refuse_if_by_position(self.outline, lambda call: [self.alone(name, trial[0], others, call)])
        try:
            return agree(self.result(name, trial, others), np.array([self.alone(name, each, others) for each in trial]))
        except Exception:
            return False

    def of_batch(self, name: str, states: Array, others: Mapping[str, Any]) -> Array:
        if name not in self.takes_batches:
            self.takes_batches[name] = self.try_out(name, states[0], others)
        if self.takes_batches[name]:
            result, spot = self.result(name, states, others), self.random.integers(len(states))
            if len(states) == 1 or agree(result[spot], self.alone(name, states[spot], others)):
                return result
            self.takes_batches[name] = False
        return [self.alone(name, member, others) for member in states]

    def drift(self, states: Array, others: Mapping[str, Any]) -> Array:
        found = np.zeros_like(states)
        for name in self.drifts:
            found[:, self.places[name]] = self.of_batch(name, states, others)
        return found

    def slope(self, states: Array, others: Mapping[str, Any]) -> Array:
        length, slopes = others["dt"], [self.drift(states, others)]
        if self.scheme != "rk4":
            return slopes[0]
        for share in (0.5, 0.5, 1):
            slopes.append(
                self.drift(states + share * length * slopes[-1], {**others, "t": others["t"] + share * length})
            )
        return (slopes[0] + 2 * slopes[1] + 2 * slopes[2] + slopes[3]) / 6

    def __call__(self, memory: bytes, count: int, time: float, length: float, passed: bytes) -> bytes:
        states = np.frombuffer(memory).reshape(count, -1)
        given = dict(zip(self.passed, np.frombuffer(passed).tolist(), strict=True))
        others = {**self.constants, **given, "t": time, "dt": length}
        with np.errstate(all="ignore"):  # the filter itself tells of members that are not finite
            stepped = states + length * self.slope(states, others) if self.drifts else states.copy()
            for name in self.nexts:
                stepped[:, self.places[name]] = self.of_batch(name, states, others)
        return stepped.tobytes()
