"""Samples and times as users hold them, turned into checked float64 arrays.

pandas is imported only for an array of objects or of text, since it is slow to load.
"""

import datetime
from collections.abc import Sequence
from typing import TypeAlias

import numpy as np
from numpy.typing import ArrayLike

from hdiff_jax._core.arguments import one_of, positive
from hdiff_jax._core.exceptions import InputError, warn

# Any array or pandas object, or lists in which None marks a missing sample.
Samples: TypeAlias = ArrayLike | Sequence["Samples | None"]

# One step size, or the time of each sample: numbers, timestamps, durations or ISO 8601 text.
Times: TypeAlias = ArrayLike | datetime.timedelta | Sequence[datetime.date | datetime.timedelta]

# The units of time that a design can record, in seconds.
SECONDS = {"ns": 1e-9, "us": 1e-6, "ms": 1e-3, "s": 1.0, "min": 60.0, "h": 3600.0}

# NumPy's letters for the kinds of array, as in ``dtype.kind``.
_COMPLEX = "c"
_INTEGERS = "iu"
_DURATIONS_AND_TIMESTAMPS = "mM"
_OBJECTS_AND_TEXT = "OUST"

_SECOND = np.timedelta64(1, "s")


def as_samples(x: Samples, name: str = "x") -> np.ndarray:
    """``x`` as floats, with NaN for what is missing (None, pandas' NA, masked entries)."""
    try:
        values = _as_floats(x)
    except (TypeError, ValueError, OverflowError) as error:
        is_recording = hasattr(x, "time_name")
        cause = "give a recording's .values, and its .t" if is_recording else error
        raise InputError(f"{name} must be an array of real numbers: {cause}") from None
    if values.ndim == 0:
        raise InputError(f"{name} must be an array of samples, got one value")
    if np.isinf(values).any():
        where = ", ".join(map(str, np.argwhere(np.isinf(values))[0]))
        raise InputError(f"{name} is infinite at index {where}; mark a missing sample with NaN")
    return values


def _as_floats(x: Samples) -> np.ndarray:
    if isinstance(x, np.ma.MaskedArray):
        x = np.where(np.ma.getmaskarray(x), np.nan, x.data)
    values = np.asarray(x)
    if values.dtype == object:
        import pandas as pd

        values = np.where(pd.isna(values), np.nan, values)
    # NumPy would turn these into floats too, and lose their meaning.
    if values.dtype.kind in _COMPLEX + _DURATIONS_AND_TIMESTAMPS:
        raise TypeError(f"it has the type {values.dtype}")
    return values.astype(float, copy=False)


def as_steps(dt_or_t: Times, count: int) -> np.ndarray:
    """The time (count,) from each sample's predecessor, from one step size or ``count`` times.

    Numbers keep their unit. Timestamps and durations are taken in seconds. The first sample has
    no predecessor, and gets the step of the second.
    """
    if isinstance(dt_or_t, np.timedelta64 | datetime.timedelta):
        dt_or_t = dt_or_t / _SECOND
    times = _as_array(dt_or_t)
    if times.ndim == 0:
        return np.broadcast_to(positive("dt", dt_or_t), count)
    if times.shape not in ((count,), (count, 1)):
        raise InputError(
            f"there are {count} samples, but the times have the shape {times.shape}; "
            "give one time for each sample, and check axis"
        )
    elapsed = _elapsed(times.ravel())
    fault = time_fault(elapsed)
    if fault is not None:
        index, cause = fault
        raise InputError(
            f"index {index}: {cause}. Sort the samples, and remove those with a missing or "
            "repeated time; if they are evenly spaced, give dt in place of the times"
        )
    steps = np.diff(elapsed)
    return np.concatenate([steps[:1], steps])


def unit_of(dt_or_t: Times, given: str | None) -> str | None:
    """The unit in which `as_steps` counts: seconds for timestamps, and otherwise the given one."""
    one_of("time_unit", given, (*SECONDS, None))
    first = _as_array(dt_or_t).ravel()[:1]
    if first.dtype.kind in _OBJECTS_AND_TEXT:
        first = _from_objects(first)
    if first.dtype.kind not in _DURATIONS_AND_TIMESTAMPS:
        return given
    if given not in (None, "s"):
        raise InputError(
            f"timestamps and durations count in seconds; leave out time_unit={given!r}"
        )
    return "s"


def _as_array(times: Times) -> np.ndarray:
    """pandas' timestamps with a time zone come in UTC, and not as slow objects."""
    zone = getattr(getattr(times, "dtype", None), "tz", None)
    return np.asarray(times, dtype=None if zone is None else "datetime64[ns]")


def _elapsed(times: np.ndarray) -> np.ndarray:
    """Times as floats. Whole numbers and timestamps lose their origin first, to keep all digits."""
    if times.dtype.kind in _OBJECTS_AND_TEXT:
        times = _from_objects(times)
    if times.dtype.kind in _DURATIONS_AND_TIMESTAMPS:
        return (times - times[0]) / _SECOND
    if times.dtype.kind in _INTEGERS:
        # Unsigned numbers wrap, so the distance from the least is right for any integer type.
        return (times.astype(np.uint64) - times.min().astype(np.uint64)).astype(float)
    return as_samples(times, "t")


def _from_objects(times: np.ndarray) -> np.ndarray:
    """Python's durations or timestamps, or text, as NumPy's durations, timestamps or floats."""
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
    """The first index at which ``t`` (time,) is missing or does not increase, and the fault."""
    faults = ~np.isfinite(t) | np.append(False, t[1:] <= t[:-1])
    if not faults.any():
        return None
    i = int(faults.argmax())
    if not np.isfinite(t[i]):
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
