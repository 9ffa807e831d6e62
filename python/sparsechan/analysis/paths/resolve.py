"""`resolve_paths`, and the checks of what it is given."""

import os
import reprlib
from dataclasses import replace
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from sparsechan.analysis.paths.antenna_array import NO_SHARED_CLOCK, AntennaArray, FileName
from sparsechan.analysis.paths.aperture import Aperture
from sparsechan.analysis.paths.calibration import Calibration
from sparsechan.analysis.paths.resolver import Resolver
from sparsechan.analysis.paths.results import Paths
from sparsechan.analysis.paths.search import Limits
from sparsechan.arrays import ComplexArray, FloatArray
from sparsechan.checks import quantity, real_number, whole_number
from sparsechan.recording.channel_reader import Channels, read_channels
from sparsechan.waveform.window import DelayWindow

MOST_PATHS = 200
SHORTEST_SPACING_HZ = 2.0  # Subcarriers that are closer than this were given as their numbers, or in megahertz.


def resolve_paths(
    response: ArrayLike | Channels | FileName,
    carrier_frequencies: ArrayLike | None = None,
    times: ArrayLike | None = None,
    positions: ArrayLike | FileName | None = None,
    frequency: float | str | None = None,
    *,
    calibration: Calibration | FileName | None = None,
    max_paths: int = 20,
    dynamic_range_db: float = 60.0,
    delay_window: tuple[float, float] | None = None,
    max_doppler: float | None = None,
) -> Paths:
    """Estimate each path's delay, Doppler shift, direction and gain, and how many paths there are.

    A path contributes exp(2πj·(doppler·t − f·delay + (x·cos(azimuth) + y·sin(azimuth))·frequency / c)).

    response             [time, rx, carrier], [time, rx, tx, carrier], [rx, carrier] or [carrier]; NaN where missing.
                         Or a channel file, by name or from `read_channels`, which holds the next two itself
    carrier_frequencies  f, in hertz from the centre
    times                t, in seconds. Without them snapshots have unrelated phase and timing, as packets do
    positions            [rx, 2] or [rx, 3] in metres, or an array as `--array` takes it. Without them, no directions
    frequency            the centre frequency, which `positions` need
    calibration          a file from `sparsechan calibrate`
    dynamic_range_db     how far under the strongest a path may be
    delay_window, max_doppler  where all paths lie; by default as far as subcarriers and times tell values apart
    """
    weakest = 10 ** (-real_number("dynamic_range_db", dynamic_range_db, 0, 120) / 10)
    limits = Limits(whole_number("max_paths", max_paths, 1, MOST_PATHS), weakest)
    tuning = None if frequency is None else quantity("frequency", frequency, "Hz")
    window = None if delay_window is None else DelayWindow.checked(delay_window)
    reach = None if max_doppler is None else real_number("max_doppler", max_doppler, 1e-9, 1e9)
    channels = read_channels(response) if isinstance(response, str | os.PathLike) else response
    notes: list[str] = []
    offsets = 0.0, 0.0
    if isinstance(channels, Channels):
        if carrier_frequencies is not None or times is not None:
            raise ValueError("a channel file holds its own carrier_frequencies and times; leave them out")
        values, carrier_frequencies, times, offsets, noise = _from_file(channels, notes)
        limits, window = replace(limits, noise_variance=noise), window or channels.waveform.delay_window
        tuning = tuning or _tuning_of(channels)
        if not channels.shared_clock.all():
            values, positions, calibration = values[:, :1], None, None
            notes.append(NO_SHARED_CLOCK)
    else:
        values = _checked_response(channels)
    band = _places("carrier_frequencies", carrier_frequencies, values.shape[3], "subcarrier")
    if len(band) > 1 and np.median(np.diff(np.sort(band))) < SHORTEST_SPACING_HZ:
        raise ValueError("carrier_frequencies must differ, and be in hertz: multiply numbers by the subcarrier spacing")
    instants = None if times is None else _places("times", times, len(values), "snapshot")
    if reach and instants is None:
        raise ValueError("max_doppler needs times, since snapshots without them show no Doppler shift")

    array = AntennaArray(positions, calibration, values.shape[1])
    placed, corrections, said = array.at(tuning, band)
    notes += said if isinstance(channels, Channels) or calibration is not None else []
    values = values if corrections is None else values * corrections[:, None]
    # Whole snapshots, antennas and subcarriers that are missing are left out. Zeros there mean the same.
    heard = np.isfinite(values) & (values != 0)
    if not heard.any():
        values, heard = np.zeros_like(values), np.ones_like(heard)
    kept = [heard.any(axis=tuple({0, 1, 2, 3} - {axis})) for axis in range(4)]
    values = values[np.ix_(*kept)]
    values = np.where(np.isfinite(values), values, np.nan)
    aperture = None if placed is None else Aperture(placed[kept[1]])
    instants = None if instants is None else instants[kept[0]]
    resolver = Resolver(band[kept[3]], instants, aperture, window, (-reach, reach) if reach else None)
    if isinstance(channels, Channels) and instants is not None:
        values = resolver.steadied(values, limits)[0]
    paths = resolver.resolve(values, limits)
    free = [own for own, tied in zip(kept, (times is not None, aperture, False), strict=False) if not tied]
    return replace(
        paths,
        delays=paths.delays + offsets[0],
        dopplers=paths.dopplers + offsets[1],
        gains=_restored(paths.gains, free),
        gain_errors=_restored(paths.gain_errors, free),
        notes=(*notes, *paths.notes),
    )


def _from_file(
    channels: Channels, notes: list[str]
) -> tuple[ComplexArray, FloatArray, FloatArray | None, tuple[float, float], float]:
    """The responses, their subcarriers and times, what to add to delays and Doppler shifts, and the least noise."""
    if not len(channels.time):
        raise ValueError("these channels hold no records")
    whole = channels._snapshots().thinned()
    noise = float(np.nanmedian(channels.noise_variance))
    if channels.waveform.burst:
        if len(set(channels.sender) - {""}) > 1:
            raise ValueError("these bursts have several senders; pick one with read_channels(path, sender=...)")
        return whole.response.astype(complex), whole.frequencies, None, (0.0, 0.0), whole.white_noise(noise)
    longest = max(whole.stretches(), key=lambda stretch: len(stretch.time))
    if len(longest.time) < len(whole.time):
        span = f"{longest.time[0]:.4f} to {longest.time[-1]:.4f} s"
        notes.append(f"phases do not follow on from one lock to the next, so only the records from {span} are used")
    notes += filter(None, [channels._aliasing()])
    values, times, timing, offset = longest.steady()
    timing += whole.timing()[np.argmax(whole.time == longest.time[0])]
    elapsed = times - times.mean()
    return values.astype(complex), longest.frequencies, elapsed, (timing, offset), longest.white_noise(noise)


def _tuning_of(channels: Channels) -> float | None:
    tunings = np.unique(channels.frequency[np.isfinite(channels.frequency)])
    if len(tunings) > 1:
        raise ValueError("the radio was retuned during these records; read those of one tuning, by channels.frequency")
    return float(tunings[0]) if len(tunings) else None


def _checked_response(response: Any) -> ComplexArray:
    values = np.ma.asarray(response)
    if values.dtype.kind not in "iufc" or not 1 <= values.ndim <= 4 or not values.size:
        raise ValueError(f"response must be numbers [time, rx, carrier], not {values.dtype} {list(values.shape)}")
    filled = np.ma.filled(values.astype(complex), np.nan)
    if not np.isfinite(filled).any():
        raise ValueError("response holds no finite value")
    return filled if filled.ndim == 4 else filled.reshape(*[1] * (3 - filled.ndim), *filled.shape[:-1], 1, -1)


def _places(name: str, given: Any, count: int, each: str) -> FloatArray:
    values = np.asarray(given)
    if values.dtype.kind not in "iuf" or values.shape != (count,) or not np.isfinite(values).all():
        found = f"{values.size} values" if values.ndim == 1 and len(values) != count else reprlib.repr(given)
        raise ValueError(
            f"{name} must be {count} finite numbers, one for each {each} of response[time, rx, carrier], not {found}"
        )
    return values.astype(float)


def _restored(gains: np.ndarray, kept: list[np.ndarray]) -> np.ndarray:
    """Put NaN where a snapshot or an antenna was left out, and drop the axes that have one entry."""
    whole = np.full((len(gains), *map(len, kept)), np.nan, gains.dtype)
    whole[np.ix_(np.ones(len(gains), bool), *kept)] = gains
    return whole.reshape(len(gains), *(len(own) for own in kept if len(own) > 1))
