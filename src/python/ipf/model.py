"""A model written as Python functions."""

import inspect
from collections.abc import Callable, Mapping, Sequence
from typing import Any

import numpy as np

from .calls import NumpyStep, StateCall
from .distributions import Distribution
from .errors import InputError
from .listener import warn
from .toml import config_text
from .tracing import INDICES, Traced, Tracer

STATE_FORMULAS = ("initial", "drift", "next", "noise", "min", "max")
OBSERVATION_FORMULAS = ("distribution", "value", "period", "censored_below", "censored_above")


class Model:
    """A model whose formulas are numbers, texts as in a config, or functions.

    A function's arguments are matched by name to the states, parameters, draws and forcings, and to `t` and `dt`. In
    an observation, any other is a column of the data. Each function is traced once into a formula, which runs at full
    speed. With `trace=False`, the states' `drift` and `next` are called on numpy arrays at each step.

    `start`, `step`, `unit` and `scheme` are the keys of [time]. Other keywords are whole sections, such as
    `grid={"size": [64, 32]}`.
    """

    def __init__(
        self,
        start: Any = 0,
        step: Any = 1,
        *,
        unit: str | None = None,
        scheme: str = "euler",
        parameters: Mapping[str, Any] | None = None,
        trace: bool = True,
        **sections: Any,
    ) -> None:
        self.time = {"start": start, "step": step, "unit": unit, "scheme": scheme}
        self.parameters = dict(parameters or {})
        self.trace, self.sections = trace, sections
        self.states: dict[str, dict[str, Any]] = {}
        self.draws: dict[str, Any] = {}
        self.forcings: dict[str, dict[str, Any]] = {}
        self.observations: dict[str, dict[str, Any]] = {}

    def state(self, name: str, initial: Any, **keys: Any) -> "Model":
        """Adds a state. The keys are those of [state.NAME], such as `drift`, `next`, `noise`, `size` and `min`.

        If the first argument of a `drift` or a `next` has no name that the model knows, it is the state itself.
        """
        self.states[name] = {"initial": initial, **keys}
        return self

    def draw(self, name: str, distribution: Any) -> "Model":
        """Adds a random value that is drawn afresh at each step, for the states' functions to use."""
        self.draws[name] = distribution
        return self

    def forcing(self, name: str, data: Any = None, **keys: Any) -> "Model":
        """Adds a known series: a pandas series indexed by time, or by default the data's column of this name."""
        self.forcings[name] = {"data": data, **keys}
        return self

    def observe(self, name: str, distribution: Any, **keys: Any) -> "Model":
        """Says how the data's column of this name is distributed. The keys are those of [observe.NAME]."""
        self.observations[name] = {"distribution": distribution, **keys}
        return self

    def to_toml(self) -> str:
        """The same model as a config file, for the command line."""
        config, step = self.compile()
        if step is not None:
            raise InputError("this model's step is called in Python, so it has no config file")
        return config_text({key: section for key, section in config.items() if section})

    def compile(self) -> tuple[dict[str, Any], NumpyStep | None]:
        """The config as a dict, and the step if that must be called in Python."""
        if self.trace:
            try:
                return Compiler(self).config(None), None
            except StepNotTracedError as reason:
                step = Compiler(self).numpy_step(reason)
                advice = "The step is called in Python, which is slower; Model(trace=False) says that this is meant"
                warn(f"{reason}. {advice}")
        else:
            step = Compiler(self).numpy_step(None)
        return Compiler(self).config(step), step


class StepNotTracedError(InputError):
    pass


class Compiler:
    def __init__(self, model: Model) -> None:
        self.model, self.tracer = model, Tracer()
        self.shapes = {name: self.shape_of(keys) for name, keys in model.states.items()}
        shapes = {
            name: np.shape(list(value.values()) if isinstance(value, Mapping) else value)
            for name, value in model.parameters.items()
        }
        shapes |= {name: self.shape_of(keys) for name, keys in model.forcings.items()} | self.shapes
        self.names = {
            name: Traced(self.tracer, name, shape, True) for name, shape in ({"t": (), "dt": ()} | shapes).items()
        }
        for name, keys in model.states.items():
            self.names[name].labels = list(keys.get("labels", ()))
        self.draw_texts: dict[str, str | None] = {}

    def shape_of(self, keys: Mapping[str, Any]) -> tuple[int, ...]:
        sizes = (
            self.model.sections.get("grid", {}).get("size", ())
            if keys.get("grid")
            else keys.get("size", len(keys.get("labels", ())) or ())
        )
        return tuple(int(self.model.parameters.get(size, size)) for size in np.atleast_1d(np.array(sizes, object)))

    def arguments_of(
        self, function: Callable[..., Any], where: str, itself: str | None, has_columns: bool = False
    ) -> dict[str, str]:
        """The model's name for each argument. One that it does not know may keep its default."""
        found = {}
        for k, (name, parameter) in enumerate(inspect.signature(function).parameters.items()):
            if parameter.kind in (parameter.VAR_POSITIONAL, parameter.VAR_KEYWORD):
                continue
            if (
                name in self.names
                or name in self.model.draws
                or (name in tuple(INDICES) and parameter.default is parameter.empty)
            ):
                found[name] = name
            elif parameter.default is parameter.empty:
                if not has_columns and (k > 0 or itself is None):
                    known = ", ".join([*self.names, *self.model.draws])
                    raise InputError(f"{where}: its function has an argument {name!r}, and the model has only {known}")
                found[name] = name if has_columns or itself is None else itself
        return found

    def call_for(
        self, function: Callable[..., Any], where: str, itself: str | None, has_columns: bool = False
    ) -> StateCall:
        arguments = self.arguments_of(function, where, itself, has_columns)
        kinds = inspect.signature(function).parameters
        # By position where possible, since a decorator's wrapper may take no keywords.
        in_order = [name for name, own in zip(kinds, arguments, strict=False) if name == own]
        named = frozenset(
            name for name in arguments if name not in in_order or kinds[name].kind == kinds[name].KEYWORD_ONLY
        )
        return StateCall(function, arguments, where.endswith(".drift"), named)

    def stand_in(self, name: str, shape: tuple[int, ...] | None) -> Traced:
        if name in self.model.draws and name not in self.names:
            self.trace_draw(name)
        if name in self.names:
            return self.names[name]
        return Traced(self.tracer, name, (shape or ()) if name in tuple(INDICES) else ())

    def trace_draw(self, name: str) -> None:
        if name in self.draw_texts:
            raise InputError(f"draw.{name}: this draw depends on itself")
        self.draw_texts[name] = None
        value = self.value_of(self.model.draws[name], f"draw.{name}", None)
        arguments = value.arguments if isinstance(value, Distribution) else ()
        self.draw_texts[name] = self.text_of(value, f"draw.{name}", None)
        self.names[name] = Traced(
            self.tracer, name, np.broadcast_shapes(*(self.tracer.lift(each).shape for each in arguments)), True
        )

    def value_of(self, given: Any, where: str, shape: tuple[int, ...] | None, itself: str | None = None) -> Any:
        if not callable(given):
            return given
        call = self.call_for(given, where, itself, where.startswith("observe."))
        stand_ins = {name: self.stand_in(name, shape) for name in call.arguments.values()}
        try:
            return call.result(stand_ins)
        except Exception as error:
            raise (StepNotTracedError if itself else InputError)(f"{where} cannot be traced: {error}") from error

    def text_of(self, given: Any, where: str, shape: tuple[int, ...] | None, itself: str | None = None) -> Any:
        value = self.value_of(given, where, shape, itself)
        if isinstance(value, Mapping):
            return {key: self.text_of(each, f"{where}.{key}", shape) for key, each in value.items()}
        try:
            return value if isinstance(value, str) else self.tracer.formula(value, shape)
        except (TypeError, ValueError) as error:
            raise (StepNotTracedError if itself else InputError)(f"{where} cannot be traced: {error}") from error

    def traced(
        self,
        keys: Mapping[str, Any],
        formulas: Sequence[str],
        where: str,
        shape: tuple[int, ...] | None,
        itself: str = "",
    ) -> dict[str, Any]:
        return {
            key: self.text_of(value, f"{where}.{key}", shape, itself if key in ("drift", "next") else None)
            if key in formulas and value is not None
            else value
            for key, value in keys.items()
        }

    def numpy_step(self, reason: Exception | None) -> NumpyStep:
        model, calls = self.model, {}
        arrays = {
            name: np.asarray(list(value.values()) if isinstance(value, Mapping) else value, float)
            for name, value in model.parameters.items()
            if self.names[name].shape
        }
        for name, keys in model.states.items():
            for key in (key for key in ("drift", "next") if keys.get(key) is not None):
                function = keys[key]
                calls[name] = self.call_for(function, f"state.{name}.{key}", name) if callable(function) else None
        unfit = [
            name for name, call in calls.items() if call is None or not set(call.arguments.values()) <= set(self.names)
        ]
        if unfit or model.time["scheme"] == "balanced":
            cause = (
                f"state.{unfit[0]} must be a function of states, parameters, forcings, t and dt"
                if unfit
                else "the scheme is euler or rk4"
            )
            raise InputError(
                f"{f'{reason}. ' if reason else ''}For a step that is called in Python, {cause}"
            ) from reason
        return NumpyStep(
            self.shapes,
            {name: call for name, call in calls.items() if call},
            arrays,
            model.time["scheme"],
            float(model.time["step"]),
        )

    def state_keys(self, name: str, step: NumpyStep | None) -> dict[str, Any]:
        given = self.model.states[name]
        kept = {key: value for key, value in given.items() if step is None or key not in ("drift", "next")}
        keys = self.traced(kept, STATE_FORMULAS, f"state.{name}", self.shapes[name], name)
        if step is not None and given.get("next") is not None and keys.get("noise"):  # a plug-in's noise is a rate
            sources = keys["noise"] if isinstance(keys["noise"], dict) else {name: keys["noise"]}
            keys["noise"] = {source: f"({size}) / sqrt(dt)" for source, size in sources.items()}
        return keys

    def config(self, step: NumpyStep | None) -> dict[str, Any]:
        model = self.model
        for name in model.draws:
            self.stand_in(name, None)
        config: dict[str, Any] = {
            **model.sections,
            "time": model.time,
            "forcing": model.forcings,
            "draw": self.draw_texts,
        }
        config["state"] = {name: self.state_keys(name, step) for name in model.states}
        config["observe"] = {
            name: self.traced(keys, OBSERVATION_FORMULAS, f"observe.{name}", None)
            for name, keys in model.observations.items()
        }
        needed = repr([config["state"], config["observe"], config["draw"]])
        config["define"] = dict(model.sections.get("define", {}))
        for text, name in reversed(self.tracer.definitions.items()):
            if name in needed:
                config["define"][name], needed = text, needed + text
        unseen = set(step.constants) if step else set()  # only Python uses them, so the engine would call them misspelt
        arrays = {**model.parameters, **self.tracer.arrays}
        config["parameters"] = {
            name: value
            for name, value in arrays.items()
            if name in needed or name not in unseen | set(self.tracer.arrays)
        }
        if step is not None:
            config["plugin"] = {"library": step.name, "parameters": step.passed}
        return config
