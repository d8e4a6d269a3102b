"""Dates and time spans, in whatever type and unit they are held."""

import datetime
from dataclasses import dataclass
from fractions import Fraction
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from .errors import InputError

Array = Any
MONTHS = {"Y": 12, "M": 1, "year": 12, "month": 1}
SECONDS = {"W": 604800, "D": 86400, "h": 3600, "m": 60, "s": 1} | {
    unit: Fraction(1, 1000**power) for power, unit in enumerate(("ms", "us", "ns", "ps", "fs", "as"), 1)
}
NANOSECOND_DAYS = np.array(["1677-09-22", "2262-04-11"], "datetime64[D]")  # past these a cast wraps round in silence
LAST_YEAR = 9999


def first_of(values: Array) -> Any:
    """An element that is not missing, which shows what an array of objects holds."""
    return next((each for each in values.flat if not (np.ndim(each) == 0 and pd.isna(each))), None)


def is_cftime(value: Any) -> bool:
    return type(value).__module__.startswith("cftime")


def are_dates(values: Array) -> bool:
    if values.dtype != object:
        return values.dtype.kind == "M"
    return isinstance(first := first_of(values), datetime.date | np.datetime64) or is_cftime(first)


def are_spans(values: Array) -> bool:
    if values.dtype != object:
        return values.dtype.kind == "m"
    return isinstance(first_of(values), datetime.timedelta | np.timedelta64 | pd.offsets.Tick)


def starts_of(periods: pd.PeriodIndex) -> Array:
    return periods.asfreq(pd.offsets.Micro(), "start").asi8.astype("datetime64[us]")


def date_text(date: Any, where: str) -> str:
    """In ISO 8601, with at least a day, since the engine would take a bare year for a number."""
    if pd.isna(date):
        return "NA"
    if is_cftime(date):
        if date.calendar in ("standard", "gregorian"):
            date = date.change_calendar("proleptic_gregorian")
        elif date.calendar not in ("proleptic_gregorian", "julian"):
            raise InputError(
                f"{where}: the calendar {date.calendar!r} has no real dates; use convert_calendar('standard'), "
                "or give the times as numbers"
            )
    if isinstance(date, np.datetime64):
        return str(date_texts(np.asarray(date), where))
    return date if isinstance(date, str) else date.isoformat()


def date_texts(dates: Array, where: str) -> Array:
    if dates.dtype == object:
        return np.array([date_text(each, where) for each in dates.flat], str).reshape(dates.shape)
    known = dates[~np.isnat(dates)]
    years = known.astype("datetime64[Y]").astype(int) + 1970
    if len(far := known[(years < 0) | (years > LAST_YEAR)]):
        raise InputError(f"{where}: {far[0]} is not within the years 0 to {LAST_YEAR}; give the times as numbers")
    return np.where(np.isnat(dates), "NA", np.datetime_as_string(dates, "auto"))


def fit_nanoseconds(dates: Array) -> bool:
    days = dates[~np.isnat(dates)].astype("datetime64[D]")
    return bool(((days >= NANOSECOND_DAYS[0]) & (days < NANOSECOND_DAYS[1])).all())


def parsed_dates(texts: Any) -> Array:
    """Of the engine's own texts: in nanoseconds where those reach, and else in milliseconds."""
    dates = np.array(texts, "datetime64[us]")
    return dates.astype("datetime64[ns]" if fit_nanoseconds(dates) else "datetime64[ms]")


def for_xarray(values: Array) -> Array:
    """Before 2025, xarray held dates only in nanoseconds, and cftime's objects stand in for those that do not fit."""
    if values.dtype.kind != "M" or fit_nanoseconds(values) or hasattr(xr, "coders"):
        return values
    try:
        import cftime
    except ImportError:
        raise InputError("this xarray holds no dates before 1678 or after 2262; upgrade it, or add cftime") from None
    counts = np.where(np.isnat(values), 0, values.astype("datetime64[ms]").astype(np.int64))
    dates = cftime.num2date(counts, "milliseconds since 1970-01-01", "proleptic_gregorian", has_year_zero=True)
    return np.where(np.isnat(values), None, dates)


def from_xarray(values: Array) -> Array:
    """The inverse of `for_xarray`."""
    if values.dtype != object or not are_dates(values):
        return values
    return np.array([each and each.isoformat() for each in values.flat], "datetime64[ms]").reshape(values.shape)


@dataclass(frozen=True)
class Clock:
    """A problem's [time]. Months and years have no `unit_seconds`."""

    unit: str
    unit_seconds: float
    starts_at_number: bool

    def in_units(self, spans: Array, where: str) -> Array:
        if spans.dtype == object:
            counts = [np.nan if pd.isna(each) else self.in_units(as_span(each), where) for each in spans.flat]
            return np.array(counts, float).reshape(spans.shape)
        tick, ticks = np.datetime_data(spans.dtype)
        if not self.unit:
            raise InputError(f'{where}: a time span needs the model\'s unit; set time.unit, as in unit="day"')
        if tick in SECONDS and self.unit_seconds:
            ratio = SECONDS[tick] / Fraction(str(self.unit_seconds))
        elif tick in MONTHS and self.unit.removesuffix("s") in MONTHS:
            ratio = Fraction(MONTHS[tick], MONTHS[self.unit.removesuffix("s")])
        else:
            raise InputError(f"{where}: this time span is no fixed number of the unit {self.unit!r}; give a number")
        ratio *= ticks
        return np.where(np.isnat(spans), np.nan, spans.astype(float) * ratio.numerator / float(ratio.denominator))


def as_span(span: Any) -> Array:
    is_of_pandas = isinstance(span, pd.Timedelta | pd.offsets.Tick)
    return np.asarray(pd.Timedelta(span).to_timedelta64() if is_of_pandas else np.timedelta64(span))
