"""Samples and times as users hold them, turned into checked float64 arrays."""

import datetime
from typing import Any

import numpy as np

from hdiff_jax._core.arguments import one_of, positive
from hdiff_jax._core.exceptions import InputError, warn

# The units of time that a design can record, in seconds.
SECONDS = {"ns": 1e-9, "us": 1e-6, "ms": 1e-3, "s": 1.0, "min": 60.0, "h": 3600.0}


def as_samples(x: Any, name: str = "x") -> np.ndarray:
    """``x`` as floats, with NaN for what is missing (None, pandas' NA, masked entries)."""
    try:
        if isinstance(x, np.ma.MaskedArray):
            x = np.where(np.ma.getmaskarray(x), np.nan, x.data)
        values = np.asarray(x)
        if values.dtype == object:
            import pandas as pd

            values = np.where(pd.isna(values), np.nan, values)
        if values.dtype.kind in "cmM":
            raise TypeError(f"it has the type {values.dtype}")
        values = values.astype(float, copy=False)
    except (TypeError, ValueError, OverflowError) as error:
        cause = "give a recording's .values, and its .t" if hasattr(x, "time_name") else error
        raise InputError(f"{name} must be an array of real numbers: {cause}") from None
    if values.ndim == 0:
        raise InputError(f"{name} must be an array of samples, got one value")
    if np.isinf(values).any():
        where = ", ".join(map(str, np.argwhere(np.isinf(values))[0]))
        raise InputError(f"{name} is infinite at index {where}; mark a missing sample with NaN")
    return values


def as_steps(dt_or_t: Any, count: int) -> np.ndarray:
    """The time from each sample's predecessor, from one step size or from ``count`` times.

    Numbers keep their unit. Timestamps and durations are taken in seconds. The first sample has
    no predecessor, and gets the step of the second.
    """
    if np.ndim(dt_or_t) == 0:
        if isinstance(dt_or_t, np.timedelta64 | datetime.timedelta):
            dt_or_t = dt_or_t / np.timedelta64(1, "s")
        return np.broadcast_to(positive("dt", dt_or_t), count)
    if np.shape(dt_or_t) not in ((count,), (count, 1)):
        raise InputError(
            f"there are {count} samples, but the times have the shape {np.shape(dt_or_t)}; "
            "give one time for each sample, and check axis"
        )
    elapsed = _elapsed(dt_or_t)
    if fault := time_fault(elapsed):
        raise InputError(
            f"index {fault[0]}: {fault[1]}. Sort the samples, and remove those with a missing or "
            "repeated time; if they are evenly spaced, give dt in place of the times"
        )
    steps = np.diff(elapsed)
    return np.concatenate([steps[:1], steps])


def unit_of(dt_or_t: Any, given: str | None) -> str | None:
    """The unit in which `as_steps` counts: seconds for timestamps, and otherwise the given one."""
    one_of("time_unit", given, (*SECONDS, None))
    if getattr(getattr(dt_or_t, "dtype", None), "tz", None) is None:
        first = np.asarray(dt_or_t).ravel()[:1]
        if first.dtype.kind in "OUST":
            first = _from_objects(first)
        if first.dtype.kind not in "mM":
            return given
    if given not in (None, "s"):
        raise InputError(
            f"timestamps and durations count in seconds; leave out time_unit={given!r}"
        )
    return "s"


def _elapsed(t: Any) -> np.ndarray:
    """Times as floats. Whole numbers and timestamps lose their origin first, to keep all digits."""
    if getattr(getattr(t, "dtype", None), "tz", None) is not None:
        t = t.to_numpy(dtype="datetime64[ns]")
    times = np.asarray(t).ravel()
    if times.dtype.kind in "OUST":
        times = _from_objects(times)
    if times.dtype.kind in "mM":
        return (times - times[0]) / np.timedelta64(1, "s")
    if times.dtype.kind in "iu":
        return (times.astype(np.uint64) - times.min().astype(np.uint64)).astype(float)
    return as_samples(times, "t")


def _from_objects(times: np.ndarray) -> np.ndarray:
    import pandas as pd

    try:
        if isinstance(times[0], datetime.timedelta):
            return pd.to_timedelta(times).to_numpy()
        if isinstance(times[0], datetime.date):
            return pd.to_datetime(times, utc=True).tz_localize(None).to_numpy()
        try:
            return as_samples(times, "t")
        except InputError:
            return pd.to_datetime(times, utc=True, format="ISO8601").tz_localize(None).to_numpy()
    except (TypeError, ValueError) as error:
        cause = str(error).splitlines()[0]
        raise InputError(f"t must hold numbers, timestamps or ISO 8601 text: {cause}") from None


def time_fault(t: np.ndarray) -> tuple[int, str] | None:
    """The first of the times that is missing or does not increase, and its fault in words."""
    faults = ~np.isfinite(t) | np.append(False, t[1:] <= t[:-1])
    if not faults.any():
        return None
    if not np.isfinite(t[i := int(faults.argmax())]):
        return i, "the time is missing"
    fault = "is repeated" if t[i] == t[i - 1] else "goes backward"
    return i, f"the time {fault}, and times must increase"


def report_missing(samples: np.ndarray) -> None:
    """Count the missing samples of the signals (…, time) in a warning."""
    missing = np.isnan(samples)
    if not missing.any():
        return
    leading = int(np.logical_and.accumulate(missing, axis=-1).sum())
    message = f"{missing.sum()} of {missing.size} samples are missing and bridged by prediction"
    if leading:
        message += f", except {leading} before the first real sample, whose estimate is NaN"
    warn(message)
