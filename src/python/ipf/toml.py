"""Writes a config as TOML, which the standard library only reads."""

import json
import os
import re
from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd

from .dates import are_dates, date_text, starts_of
from .errors import InputError
from .labels import unmasked


def value_text(value: Any) -> str:
    if isinstance(value, pd.Period):
        value = starts_of(pd.PeriodIndex([value]))[0]
    if isinstance(value, os.PathLike):
        value = os.fspath(value)
    if not isinstance(value, Mapping | list | tuple | range | str | int | float) or isinstance(value, np.generic):
        held = unmasked(value)
        if are_dates(held):
            value = date_text(held[()], "a setting") if held.ndim == 0 else list(held)
        elif held.dtype.kind != "m":
            value = held.tolist()
    if isinstance(value, Mapping):
        pairs = (f"{key_text(key)} = {value_text(item)}" for key, item in value.items() if item is not None)
        return "{" + ", ".join(pairs) + "}"
    if isinstance(value, list | tuple | range):
        return "[" + ", ".join(map(value_text, value)) + "]"
    if isinstance(value, str | bool):
        return json.dumps(value, ensure_ascii=False)
    if isinstance(value, int | float):
        return repr(value)
    hint = "; functions belong in an ipf.Model" if callable(value) else ""
    raise InputError(f"a setting is a number, a text, a date, a list or a dict, and not {value!r}{hint}")


def key_text(key: object) -> str:
    return str(key) if re.fullmatch(r"[\w-]+", str(key), re.ASCII) else value_text(str(key))


def config_text(config: Mapping[str, Any], section: str = "") -> str:
    """Sections such as [state.x] get headings."""
    is_section = section in ("", "state.", "observe.", "forcing.")
    tables = {key: value for key, value in config.items() if is_section and isinstance(value, Mapping)}
    lines = [
        f"{key_text(key)} = {value_text(value)}\n"
        for key, value in config.items()
        if key not in tables and value is not None
    ]
    head = f"\n[{section[:-1]}]\n" if section and (lines or not is_section) else ""
    below = [config_text(table, f"{section}{key_text(key)}.") for key, table in tables.items()]
    return "".join([head, *lines, *below])
