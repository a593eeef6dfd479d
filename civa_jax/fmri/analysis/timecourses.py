"""Cleaning time courses, and their spectra. Arrays are (volumes, components)."""

import warnings

import numpy as np
from numpy.typing import ArrayLike
from scipy import integrate, signal, stats

from civa_jax.errors import CivaWarning, InputError
from civa_jax.series.scaling import nuisance_basis
from civa_jax.validation import check_band, finite_array, positive_number

LOW_BAND_END, HIGH_BAND_START = 0.10, 0.15
LONGEST_TR_FOR_RATIO = 3.33
FEWEST_VOLUMES_FOR_SPECTRA = 8
_LAYOUT = "(volumes, components)"
_SPIKE_BEGINS, _SPIKE_CEILING = 2.5, 4.0


def _residuals(values: np.ndarray, regressors: np.ndarray) -> np.ndarray:
    basis = nuisance_basis(regressors)
    return values - basis @ (basis.T @ values)


def _despiked(values: np.ndarray) -> np.ndarray:
    """Squeeze what lies over 2.5 robust deviations from a slow curve to at most 4."""
    phase = np.pi * (np.arange(len(values)) + 0.5) / len(values)
    slow = np.cos(np.outer(phase, np.arange(1, 3 + len(values) // 30)))
    deviations = _residuals(values, slow)
    deviations -= np.median(deviations, axis=0)
    spread = stats.median_abs_deviation(deviations, axis=0, scale="normal")
    excess = np.maximum(
        np.abs(deviations) / np.where(spread > 0, spread, np.inf) - _SPIKE_BEGINS, 0
    )
    room = _SPIKE_CEILING - _SPIKE_BEGINS
    return values - np.sign(deviations) * spread * (excess - room * np.tanh(excess / room))


def _filtered(
    values: np.ndarray, tr: float | None, high_pass: float | None, low_pass: float | None
) -> np.ndarray:
    edges = {}
    for name, edge in (("highpass", high_pass), ("lowpass", low_pass)):
        if edge is None:
            continue
        step = f"the {name[:-4]}-pass filter at {edge:g} Hz was skipped"
        if tr is None:
            warnings.warn(f"TR is unknown, so {step}. Give the TR.", CivaWarning, stacklevel=3)
        elif edge >= 0.5 / tr:
            reason = f"TR = {tr:g} s samples nothing above {0.5 / tr:.3g} Hz"
            warnings.warn(f"{reason}, so {step}.", CivaWarning, stacklevel=3)
        else:
            edges[name] = edge
    if not edges or tr is None:
        return values
    kind, cutoff = ("bandpass", list(edges.values())) if len(edges) == 2 else edges.popitem()
    sections = signal.butter(5, cutoff, kind, fs=1 / tr, output="sos")
    short = len(values) <= 3 * (2 * len(sections) + 1)
    return signal.sosfiltfilt(sections, values, axis=0, padlen=len(values) - 1 if short else None)


def clean_timecourses(
    timecourses: ArrayLike,
    tr: float | None = None,
    *,
    detrend: bool = True,
    confounds: ArrayLike | None = None,
    despike: bool = True,
    low_pass: float | None = 0.15,
    high_pass: float | None = None,
) -> np.ndarray:
    """Detrend, regress out confounds, despike and filter, in that order.

    The trend and the confounds are fitted together, so neither step undoes the other. A filter
    that the TR does not allow is skipped with a warning.

    Args:
        timecourses: (volumes, components).
        tr: Seconds between volumes, or None if unknown.
        detrend: Remove a straight line.
        confounds: (volumes, regressors).
        despike: Squeeze outliers.
        low_pass: The upper edge in Hz of a 5th-order zero-phase Butterworth filter, or None.
        high_pass: Its lower edge, or None.
    """
    values = finite_array("timecourses", timecourses, _LAYOUT)
    check_band(high_pass, low_pass)
    regressors = [np.arange(len(values), dtype=float)[:, None]] if detrend else []
    if confounds is not None:
        given = np.asarray(confounds)
        columns = given[:, None] if given.ndim == 1 else given
        regressors.append(finite_array("confounds", columns, "(volumes, regressors)"))
        if len(given) != len(values):
            raise InputError(f"confounds has {len(given)} rows for {len(values)} volumes.")
    if regressors:
        values = _residuals(values, np.hstack(regressors))
    if despike:
        values = _despiked(values)
    return _filtered(values, None if tr is None else positive_number("tr", tr), high_pass, low_pass)


def power_spectra(timecourses: ArrayLike, tr: float) -> tuple[np.ndarray, np.ndarray]:
    """Return frequencies in Hz and (frequencies, components) one-sided power densities.

    The estimate is multitaper, with time-bandwidth 3 and 5 tapers; the mean is removed first.
    """
    values = finite_array("timecourses", timecourses, _LAYOUT)
    tr = positive_number("tr", tr)
    if len(values) < FEWEST_VOLUMES_FOR_SPECTRA:
        raise InputError(
            f"A spectrum needs {FEWEST_VOLUMES_FOR_SPECTRA} volumes, not {len(values)}."
        )
    tapered = signal.windows.dpss(len(values), 3, 5)[:, :, None] * (values - values.mean(axis=0))
    length = max(512, 2 * len(values))
    power = np.abs(np.fft.rfft(tapered, length, axis=1)) ** 2
    return np.fft.rfftfreq(length, tr), 2 * tr * power.mean(axis=0)


def power_ratio(timecourses: ArrayLike, tr: float) -> np.ndarray:
    """Return each component's area of the spectrum below 0.10 Hz over that above 0.15 Hz."""
    frequencies, power = power_spectra(timecourses, tr)
    if tr >= LONGEST_TR_FOR_RATIO:
        raise InputError(
            f"The power ratio does not exist for TR = {tr:g} s: frequencies above "
            f"{HIGH_BAND_START} Hz need a TR below {LONGEST_TR_FOR_RATIO} s."
        )
    areas = integrate.cumulative_trapezoid(power, frequencies, axis=0, initial=0).T
    edges = [LOW_BAND_END, HIGH_BAND_START, frequencies[-1]]
    low, below_high, whole = np.array([np.interp(edges, frequencies, area) for area in areas]).T
    if not (whole > below_high).all():
        raise InputError("A time course has no power above 0.15 Hz, so it has no power ratio.")
    return low / (whole - below_high)
