"""A step that cannot be traced, called on numpy arrays."""

import hashlib
import math
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np

from .errors import InputError

Array = Any


@dataclass
class StateCall:
    """A state's function, with what to pass for each of its arguments."""

    function: Callable[..., Any]
    arguments: dict[str, str]  # the model's name for each, in order
    is_drift: bool
    by_keyword: frozenset[str] = frozenset()
    takes_batches: bool | None = None  # found at the first call

    def result(self, known: Mapping[str, Any]) -> Any:
        values = {own: known[name] for own, name in self.arguments.items()}
        named = {own: values.pop(own) for own in self.by_keyword}
        return self.function(*values.values(), **named)

    def __call__(self, known: Mapping[str, Any]) -> Array:
        return np.asarray(self.result(known), float)


class NumpyStep:
    """Steps all the states of a batch. Each function gets the whole batch if it treats the members separately."""

    def __init__(
        self,
        shapes: dict[str, tuple[int, ...]],
        calls: dict[str, StateCall],
        constants: dict[str, Any],
        scheme: str,
        step: float,
    ) -> None:
        self.shapes, self.calls, self.constants, self.scheme, self.step = shapes, calls, constants, scheme, step
        wanted = {name for call in calls.values() for name in call.arguments.values()}
        self.passed = sorted(wanted - {*shapes, *constants, "t", "dt"})  # the engine gives these, so they can be fitted
        ends = np.cumsum([math.prod(shape) for shape in shapes.values()])
        self.places = {
            name: slice(end - math.prod(shape), end) for (name, shape), end in zip(shapes.items(), ends, strict=True)
        }

    @property
    def name(self) -> str:
        """It changes with the functions' own code, so that a checkpoint of another model is refused."""
        codes = [getattr(call.function, "__code__", None) for call in self.calls.values()]
        numbers = [each for code in codes if code for each in code.co_consts if isinstance(each, int | float)]
        text = repr([numbers, *(code.co_code for code in codes if code)])
        return f"Python step {hashlib.sha256(text.encode()).hexdigest()[:16]}"

    def known(self, states: Array, others: Mapping[str, Any]) -> dict[str, Any]:
        """`states` is one member, or has a row for each."""
        own = {name: states[..., place].copy() for name, place in self.places.items()}
        return {**others, **{name: own[name].reshape(states.shape[:-1] + self.shapes[name]) for name in own}}

    def together(self, name: str, states: Array, others: Mapping[str, Any]) -> Array:
        result = self.calls[name](self.known(states, others))
        if result.shape not in ((), self.shapes[name], (len(states), *self.shapes[name])):
            raise InputError(
                f"state.{name}: its function returned the shape {result.shape} for a batch of {len(states)}"
            )
        return np.broadcast_to(result, (len(states), *self.shapes[name])).reshape(len(states), -1)

    def singly(self, name: str, states: Array, others: Mapping[str, Any]) -> Array:
        results = np.array([self.calls[name](self.known(member, others)) for member in states])
        if results.shape[1:] not in ((), self.shapes[name]):
            raise InputError(f"state.{name}: its function gave the shape {results.shape[1:]}, not {self.shapes[name]}")
        return results.reshape(len(states), -1)

    def takes_batches(self, name: str, member: Array, others: Mapping[str, Any]) -> bool:
        """One written for a single member may mix a batch's members up without any error, so that is tried."""
        count = next(count for count in range(3, 99) if all(count not in shape for shape in self.shapes.values()))
        nudges = np.random.default_rng(0).normal(size=(count, len(member)))
        trial = member + nudges * (1e-3 * member + 1e-9)
        try:
            apart = np.concatenate([self.together(name, trial[k : k + 1], others) for k in range(count)])
            return np.allclose(self.together(name, trial, others), apart, rtol=1e-10, atol=1e-13, equal_nan=True)
        except Exception:
            return False

    def results(self, states: Array, others: Mapping[str, Any], of_drifts: bool) -> Array:
        found = np.zeros_like(states)
        for name, call in self.calls.items():
            if call.is_drift == of_drifts:
                if call.takes_batches is None:
                    call.takes_batches = self.takes_batches(name, states[0], others)
                evaluate = self.together if call.takes_batches else self.singly
                found[:, self.places[name]] = evaluate(name, states, others)
        return found

    def slope(self, states: Array, others: Mapping[str, Any]) -> Array:
        first = self.results(states, others, True)
        if self.scheme != "rk4":
            return first
        length, slopes = others["dt"], [first]
        for share in (0.5, 0.5, 1):
            slopes.append(
                self.results(states + share * length * slopes[-1], {**others, "t": others["t"] + share * length}, True)
            )
        return (slopes[0] + 2 * slopes[1] + 2 * slopes[2] + slopes[3]) / 6

    def __call__(self, memory: Any, count: int, time: float, length: float, passed: Any) -> None:
        states = np.frombuffer(memory).reshape(count, -1)
        others = {
            **self.constants,
            **dict(zip(self.passed, np.frombuffer(passed).tolist(), strict=True)),
            "t": time,
            "dt": length,
        }
        maps = [name for name, call in self.calls.items() if not call.is_drift]
        for name in maps:
            if "dt" not in self.calls[name].arguments.values() and abs(length / self.step - 1) > 1e-4:
                raise InputError(
                    f"state.{name}: a step of {length:g} is needed at time {time:g}, "
                    f"but `next` makes whole steps of {self.step:g}"
                )
        with np.errstate(all="ignore"):  # the filter itself tells of members that are not finite
            stepped = states + length * self.slope(states, others) if len(maps) < len(self.calls) else states.copy()
            mapped = self.results(states, others, False)
        for name in maps:
            stepped[:, self.places[name]] = mapped[:, self.places[name]]
        states[...] = stepped
