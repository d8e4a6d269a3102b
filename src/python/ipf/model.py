"""A model written as Python functions."""

from collections.abc import Mapping
from typing import Any

from .compiler import compile_model
from .errors import InputError
from .toml import config_text


class Model:
    """A model whose formulas are numbers, texts as in a config, or functions.

    A function's arguments are matched by name to the states, parameters, draws and forcings, and to `t` and `dt`. In
    an observation, any other is a column of the data. Each function is traced into a formula, which runs at full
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
        self.events: dict[str, dict[str, Any]] = {}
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

    def exits(self, name: str, source: Any, **rates: Any) -> "Model":
        """Adds a draw of how many of `source` leave in a step, and one for each competing way out, with its rate."""
        self.draws[name] = {"from": source, "rates": rates}
        return self

    def event(self, name: str, set: Mapping[str, Any], data: Any = None, **keys: Any) -> "Model":
        """Adds a jump, such as a dose. `set` gives states their new values, from the old ones and the event's `name`.

        It comes at its `times`, at the rows of its `data`, or else where the data's column of this name has a value.
        """
        self.events[name] = {"set": dict(set), "data": data, **keys}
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
        config, step, outline = compile_model(self, {})
        if step is not None or any(keys["data"] is not None for keys in (self.forcings | self.events).values()):
            cause = "a forcing or an event is given as data" if step is None else "its step is called in Python"
            raise InputError(f"this model has no config file, because {cause}")
        return config_text(outline.setting("", {key: section for key, section in config.items() if section}))
