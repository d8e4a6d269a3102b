"""Turns a `Model` into a config, and into a step for the engine to call if that cannot be traced."""

import functools
import re
from collections.abc import Callable, Mapping, Sequence
from typing import Any, Protocol

import numpy as np

from .calls import Call, NumpyStep
from .distributions import Distribution
from .errors import InputError
from .labels import LABELLED
from .listener import warn
from .outline import Outline
from .tracing import INDICES, Traced, Tracer, UntraceableError, samples_in

STATE_FORMULAS = ("initial", "drift", "next", "noise", "min", "max")
OBSERVATION_FORMULAS = ("distribution", "value", "period", "censored_below", "censored_above")
SAMPLE_SPREADS = (1, 2, 1000, 3)  # of the numbers that a trace is checked on
Shape = tuple[int, ...]


class ModelSpec(Protocol):
    """What the compiler reads of a `Model`."""

    trace: bool
    time: dict[str, Any]
    parameters: dict[str, Any]
    sections: dict[str, Any]
    states: dict[str, dict[str, Any]]
    draws: dict[str, Any]
    forcings: dict[str, dict[str, Any]]
    events: dict[str, dict[str, Any]]
    observations: dict[str, dict[str, Any]]


class StepNotTracedError(InputError):
    pass


def compile_model(model: ModelSpec, settings: Mapping[str, Any]) -> tuple[dict[str, Any], NumpyStep | None, Outline]:
    """`settings` are those of the job, by their dotted keys. A called step must see them too."""
    reason = None
    if model.trace:
        try:
            compiler = Compiler(model, settings)
            return compiler.config(None), None, compiler.outline
        except StepNotTracedError as error:
            reason = error
    compiler = Compiler(model, settings)
    step = compiler.numpy_step(reason)
    if reason is not None:
        warn(f"{reason}. The step is called in Python, which is slower; Model(trace=False) says that this is meant")
    return compiler.config(step), step, compiler.outline


def mentions(text: str, name: str) -> bool:
    return re.search(rf"\b{re.escape(name)}\b", text) is not None


class Compiler:
    def __init__(self, model: ModelSpec, settings: Mapping[str, Any]) -> None:
        self.model, self.grid = model, model.sections.get("grid", {})
        self.scheme = settings.get("time.scheme", model.time["scheme"])
        self.labels: dict[str, Sequence[str]] = {
            name: list(keys.get("labels", ())) for name, keys in (model.states | model.forcings | model.events).items()
        }
        sections = {
            "time": model.time,
            "parameters": model.parameters,
            "state": model.states,
            "forcing": model.forcings,
            "event": model.events,
        }
        self.outline = Outline(model.sections | sections, settings)
        self.parameters = {
            name: self.parameter(name, settings.get(f"parameters.{name}", value))
            for name, value in model.parameters.items()
        }
        self.shapes = {"t": (), "dt": ()} | {name: np.shape(value) for name, value in self.parameters.items()}
        self.shapes |= {
            name: self.shape_of(keys) for name, keys in (model.forcings | model.events | model.states).items()
        }
        if "i" in self.shapes:
            raise InputError("the name i is an array's index, so choose another")
        self.draws = {name: name for name in model.draws}  # each name that a draw makes, with that draw's own
        for name, draw in model.draws.items():
            self.draws |= dict.fromkeys(draw.get("rates", ()), name) if isinstance(draw, Mapping) else {}
        self.tracer = self.new_tracer()
        self.draw_texts: dict[str, Any] = {}

    def new_tracer(self) -> Tracer:
        # Longitudes and latitudes have walls by default.
        boundary = self.grid.get("boundary", "nearest" if "coordinates" in self.grid else "wrap")
        has_walls = set(np.atleast_1d(boundary)) != {"wrap"}
        return Tracer(np.size(self.grid.get("size", 1)), has_walls, {*self.model.states, *self.draws})

    def parameter(self, name: str, value: Any) -> Any:
        if isinstance(value, Mapping) and "file" in value:
            raise InputError(f"parameters.{name}: a Model takes the array itself, and not its file")
        value, self.labels[name] = self.outline.parameter(name, value, keeps_labels=False)
        return value

    def arranged(self, where: str, value: Any, is_whole: bool = True) -> Any:
        """What is given for a key, or a function returned for it, with labels and time spans made plain."""
        if isinstance(value, Distribution):
            is_whole = value.name != "multivariate_normal"
            return Distribution(value.name, tuple(self.arranged(where, each, is_whole) for each in value.arguments))
        if isinstance(value, Mapping) and where.endswith(".noise"):  # its keys are sources, and not labels
            return {source: self.arranged(f"{where}.{source}.", each) for source, each in value.items()}
        if isinstance(value, LABELLED):
            section, name = where.split(".")[:2]
            axes = self.outline.arrays.get(name, ()) if section == "state" and is_whole else ()
            return self.outline.arranged(value, where.rstrip("."), axes)
        is_plain = isinstance(value, Traced | str | list | tuple | int | float)
        return value if is_plain else self.outline.numbers(value, where)

    def shape_of(self, keys: Mapping[str, Any]) -> Shape:
        sizes = self.grid.get("size", ()) if keys.get("grid") else keys.get("size", len(keys.get("labels", ())) or ())
        return tuple(int(self.parameters.get(size, size)) for size in np.atleast_1d(np.array(sizes, object)))

    def call_for(self, function: Callable[..., Any], where: str, itself: str | None) -> Call:
        call = Call.matching(function, where, [*self.shapes, *self.draws], itself)
        call.arrange = functools.partial(self.arranged, where)
        return call

    def sample_of(self, name: str, shape: Shape | None, random: np.random.Generator, spread: float) -> Any:
        if np.ndim(self.parameters.get(name)):
            return np.array(self.parameters[name])
        if name not in self.shapes and name in tuple(INDICES[: len(shape or ())]):
            return np.indices(shape or ())[INDICES.index(name)]
        # Some are fit for any function, and some have every sign and size.
        own = self.shapes.get(name, ())
        return (random.normal(0, spread, own) if spread else random.uniform(0.1, 0.9, own))[()]

    def stand_ins(self, tracer: Tracer, samples: Mapping[str, Any]) -> dict[str, Traced]:
        made = {name: Traced(tracer, name, sample, name in tuple(INDICES)) for name, sample in samples.items()}
        for name, each in made.items():
            each.labels = self.labels.get(name, ())
        return made

    def outcome(self, samples: Mapping[str, Any], call: Call) -> list[Any]:
        try:
            return samples_in(call({name: each.copy() for name, each in samples.items()}))
        except Exception:  # labels, columns of indices and at() work only on stand-ins
            return samples_in(call(self.stand_ins(self.new_tracer(), samples)))

    def trace(self, call: Call, shape: Shape | None) -> Any:
        random = np.random.default_rng(0)
        for spread in (0, *SAMPLE_SPREADS):
            samples = {name: self.sample_of(name, shape, random, spread) for name in call.arguments.values()}
            if not spread:
                call.refuse_if_by_position(self.outline, functools.partial(self.outcome, samples))
            traced, real = samples_in(call(self.stand_ins(self.new_tracer(), samples))), self.outcome(samples, call)
            for mine, theirs in zip(traced, real, strict=True):
                size = np.abs(theirs[np.isfinite(theirs)]).max(initial=0)
                if not np.allclose(mine, theirs, rtol=1e-6, atol=1e-9 * size, equal_nan=True):
                    raise UntraceableError(
                        "the trace gives other numbers than the function; it may draw random numbers, "
                        "pick elements by a mask, or change an array through a view"
                    )
        return call(self.stand_ins(self.tracer, samples))

    def trace_draw(self, name: str) -> None:
        if name in self.shapes:
            return
        if name in self.draw_texts:
            raise InputError(f"draw.{name}: this draw depends on itself")
        self.draw_texts[name] = None
        given, where = self.model.draws[name], f"draw.{name}"
        parts = {"from": given.get("from"), **given.get("rates", {})} if isinstance(given, Mapping) else {name: given}
        values = {key: self.value_of(part, where, None) for key, part in parts.items()}
        shapes = [np.shape(sample) for sample in samples_in(values)]
        for text in (value for value in values.values() if isinstance(value, str)):
            if text in self.shapes:
                shapes.append(self.shapes[text])
            elif any(shape and mentions(text, each) for each, shape in self.shapes.items()):
                raise InputError(f"{where}: this uses an array, so give it as a function, which shows its shape")
        texts = {key: self.text_of(value, where, None) for key, value in values.items()}
        self.draw_texts[name] = (
            {"from": texts.pop("from"), "rates": texts} if isinstance(given, Mapping) else texts[name]
        )
        self.shapes |= {each: np.broadcast_shapes(*shapes) for each, draw in self.draws.items() if draw == name}

    def value_of(self, given: Any, where: str, shape: Shape | None, itself: str | None = None) -> Any:
        if not callable(given):
            return self.arranged(where, given)
        call = self.call_for(given, where, itself)
        for name in (name for name in call.arguments.values() if name in self.draws):
            self.trace_draw(self.draws[name])
        try:
            with np.errstate(all="ignore"):
                return self.trace(call, shape)
        except InputError:
            raise
        except Exception as error:
            raise (StepNotTracedError if itself else InputError)(f"{where} cannot be traced: {error}") from error

    def text_of(self, given: Any, where: str, shape: Shape | None, itself: str | None = None) -> Any:
        value = self.value_of(given, where, shape, itself)
        if isinstance(value, Mapping):
            return {key: self.text_of(each, f"{where}.{key}", shape) for key, each in value.items()}
        try:
            return value if isinstance(value, str) else self.tracer.formula(value, shape)
        except (TypeError, ValueError) as error:
            raise (StepNotTracedError if itself else InputError)(f"{where} cannot be traced: {error}") from error

    def traced(self, keys: Mapping[str, Any], formulas: Sequence[str], where: str, state: str = "") -> dict[str, Any]:
        result = dict(keys)
        for key in (key for key in formulas if keys.get(key) is not None):
            itself = state if key in ("drift", "next") else None
            result[key] = self.text_of(keys[key], f"{where}.{key}", self.shapes.get(state), itself)
        return result

    def numpy_step(self, reason: Exception | None) -> NumpyStep:
        lead = f"{f'{reason}. ' if reason else ''}For a step that is called in Python, "
        if self.scheme not in ("euler", "rk4"):
            raise InputError(lead + "the scheme is euler or rk4") from reason
        calls: dict[str, dict[str, Call]] = {"drift": {}, "next": {}}
        for name, keys in self.model.states.items():
            for key in (key for key in calls if keys.get(key) is not None):
                call = self.call_for(keys[key], f"state.{name}.{key}", name) if callable(keys[key]) else None
                if call is None or not set(call.arguments.values()) <= set(self.shapes):
                    cause = f"state.{name}.{key} must be a function of states, parameters, forcings, t and dt"
                    raise InputError(lead + cause) from reason
                calls[key][name] = call
        arrays = {name: np.array(value) for name, value in self.parameters.items() if self.shapes[name]}
        shapes = {name: self.shapes[name] for name in self.model.states}
        return NumpyStep(shapes, calls["drift"], calls["next"], arrays, self.scheme, self.outline)

    def state_keys(self, name: str, step: NumpyStep | None) -> dict[str, Any]:
        given = self.model.states[name]
        kept = {key: value for key, value in given.items() if step is None or key not in ("drift", "next")}
        keys = self.traced(kept, STATE_FORMULAS, f"state.{name}", name)
        if step is not None and given.get("next") is not None and keys.get("noise"):  # a plug-in's noise is a rate
            sources = keys["noise"] if isinstance(keys["noise"], dict) else {name: keys["noise"]}
            keys["noise"] = {source: f"({size}) / sqrt(dt)" for source, size in sources.items()}
        return keys

    def config(self, step: NumpyStep | None) -> dict[str, Any]:
        model = self.model
        for name in model.draws:
            self.trace_draw(name)
        config = {**model.sections, "time": model.time, "forcing": model.forcings, "draw": self.draw_texts}
        config["state"] = {name: self.state_keys(name, step) for name in model.states}
        config["observe"] = {
            name: self.traced(keys, OBSERVATION_FORMULAS, f"observe.{name}")
            for name, keys in model.observations.items()
        }
        config["event"] = dict(model.sections.get("event", {}))
        for name, keys in model.events.items():
            sets = keys["set"].items()
            texts = {
                state: self.text_of(new, f"event.{name}.set.{state}", self.shapes.get(state)) for state, new in sets
            }
            config["event"][name] = {
                **self.traced(keys, ["value"] if callable(keys.get("value")) else [], f"event.{name}"),
                "set": texts,
            }
        config["define"] = dict(model.sections.get("define", {}))
        needed = repr([config[section] for section in ("state", "observe", "draw", "define")]) + repr(
            [keys.get("set") for keys in config["event"].values()]
        )
        for text, name in reversed(self.tracer.definitions.items()):
            if name in needed:
                config["define"][name], needed = text, needed + text
        # The engine would call an array misspelt that only Python uses.
        optional = {*self.tracer.arrays, *(step.constants if step else ())}
        arrays = self.parameters | self.tracer.arrays
        config["parameters"] = {name: arrays[name] for name in arrays if name not in optional or mentions(needed, name)}
        if step is not None:
            config["plugin"] = {"library": step.name, "parameters": step.passed}
        return config
