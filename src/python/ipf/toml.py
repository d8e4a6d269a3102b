"""Writes a config as TOML, which the standard library only reads."""

import datetime
import json
import os
import re
from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd

from .errors import InputError


def with_labels(value: Any) -> Any:
    """A series whose index holds labels becomes a dict, which keeps them."""
    is_labelled = isinstance(value, pd.Series) and not pd.api.types.is_integer_dtype(value.index)
    return value.to_dict() if is_labelled else value


def value_text(value: Any) -> str:
    if isinstance(value, np.datetime64):
        value = str(value)
    if isinstance(value, np.ndarray | np.generic) or hasattr(value, "to_numpy") and np.ndim(value) > 0:
        value = np.asarray(value).tolist()
    if isinstance(value, datetime.date | os.PathLike):
        value = value.isoformat() if isinstance(value, datetime.date) else os.fspath(value)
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
