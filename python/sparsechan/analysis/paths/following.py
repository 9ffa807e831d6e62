"""Following paths from one window of snapshots to the next."""

import itertools
import math
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from sparsechan.analysis.paths.antenna_array import NO_SHARED_CLOCK, AntennaArray
from sparsechan.analysis.paths.aperture import Aperture
from sparsechan.analysis.paths.identities import Identities
from sparsechan.analysis.paths.resolver import Resolver
from sparsechan.analysis.paths.results import finished, first_arrival, measures
from sparsechan.analysis.paths.sampling import Window
from sparsechan.analysis.paths.search import Limits
from sparsechan.arrays import ComplexArray, FloatArray
from sparsechan.checks import whole_number
from sparsechan.link.stamps import FrameTag
from sparsechan.recording.channel_snapshots import Snapshots, comb_for, occupied
from sparsechan.recording.channel_tracks import Tracks
from sparsechan.waveform import Waveform

MOST_PATHS = 64
# A window gets a bounded search, which leaves the closest pairs and the weakest paths to `resolve_paths`.
LIMITS = Limits(paths=16, weakest=10**-2.5, likeness=0.85, scans=2, steps=2, thorough=False)
BURST_LIMITS = Limits(paths=12, weakest=10**-2.5, steps=8)
# How far a path may be from where its track expects it: in resolution cells, and for directions in radians of phase.
DELAY_GATE, DOPPLER_GATE, DIRECTION_GATE = 1.0, 2.5, 0.9
PROFILE_SNAPSHOTS, PROFILE_RANGE_DB = 8, 36.0
LONGEST_PAUSE_S, MOST_SENDERS = 10.0, 256  # After which a sender's tracks are forgotten.
MEASURES = ("delay", "doppler", "azimuth", "elevation")


class Update(NamedTuple):
    """The paths of one window, whose `time` counts from the whole second `epoch`."""

    waveform: Waveform
    epoch: int
    time: float
    tracks: Tracks


class Following:
    """Turns each window into an update. `frequency` stands in where the stream does not say its tuning."""

    def __init__(self, array: AntennaArray, frequency: float | None = None, max_paths: int = LIMITS.paths) -> None:
        self._array, self._frequency = array, frequency
        self._most = whole_number("max_paths", max_paths, 1, MOST_PATHS)
        self._numbers = itertools.count()
        self._senders: dict[Any, tuple[float, Identities]] = {}
        self._aperture: tuple[bytes, Aperture | None] = b"", None
        self._tuning: tuple[float | None, int] | None = None

    def update(self, window: Window) -> Update:
        frame, burst = window.frame, window.snapshots.waveform.burst
        snapshots, span = (window.snapshots, None) if burst else _narrowed(window.snapshots)
        response, instants, timing, offset = (snapshots.response, snapshots.time, 0, 0) if burst else snapshots.steady()
        response, aperture, notes = self._calibrated(frame, snapshots.frequencies, response)
        time = float(instants.mean())
        times = None if burst else instants - time
        resolver = Resolver(snapshots.frequencies, times, aperture, span)
        found = self._resolved(resolver, response, snapshots.white_noise(window.noise_variance))

        key = window.sender, frame.retunes, None if burst else snapshots.waveform, resolver.aperture.rank
        places, gates = _places(found, resolver, None if times is None else float(np.ptp(times)))
        identities, twins = self._identities(key, window.epoch + time, len(gates)), places.copy()
        twins[:, 2:] = resolver.aperture.twins(places[:, 2:].T).T
        ids, aliased = identities.update(window.epoch + time, places, twins, gates, found["powers"])
        for name, angles in zip(("azimuths", "elevations"), resolver.aperture.angles(twins[:, 2:].T), strict=True):
            found[name] = np.where(aliased, angles, found[name])
        notes = tuple(filter(None, [*notes, resolver.aperture.ambiguity(places[:, 2:].T)]))
        direct = np.arange(len(ids)) == found["direct"]
        found["delays"] = found["delays"] + (-found["delays"][direct].sum() if burst else window.timing + timing)
        found["dopplers"] = found["dopplers"] + offset
        columns = {name + kind: found[f"{name}{kind}s"] for name in MEASURES for kind in ("", "_error")}
        tracks = Tracks(
            np.full(len(ids), time), ids, power=found["powers"], direct=direct,
            sender=np.full(len(ids), window.sender), notes=notes, **columns,
        )  # fmt: skip
        return Update(snapshots.waveform, window.epoch, time, tracks[np.argsort(-tracks.power)])

    def _calibrated(
        self, frame: FrameTag, frequencies: FloatArray, response: ComplexArray
    ) -> tuple[ComplexArray, Aperture | None, tuple[str, ...]]:
        """The response of the antennas that hear anything, their aperture if angles can be had, and the notes."""
        response = np.where(np.isfinite(response), response, 0)
        heard = response.any(axis=(0, 2, 3)) | ~response.any()
        self._tuning = self._tuning or (frame.frequency_hz, frame.retunes)
        if frame.retunes or self._tuning[0] != frame.frequency_hz:
            self._array.retuned()
        positions, corrections, notes = self._array.at(frame.frequency_hz or self._frequency, frequencies)
        if not frame.shared_clock:
            positions, heard, notes = None, heard & (heard.cumsum() == 1), [NO_SHARED_CLOCK]
        response = (response if corrections is None else response * corrections[:, None])[:, heard]
        if positions is None:
            return response.astype(np.complex64, copy=False), None, tuple(notes)
        aperture = self._aperture[1]
        if aperture is None or self._aperture[0] != positions[heard].tobytes():
            aperture = Aperture(positions[heard])
            self._aperture = positions[heard].tobytes(), aperture
        return response.astype(np.complex64, copy=False), aperture, tuple(notes)

    def _resolved(self, resolver: Resolver, response: ComplexArray, noise: float) -> dict[str, Any]:
        """The attributes of Paths that tracks need."""
        if not resolver.scan.times.scale:
            limits = replace(BURST_LIMITS, paths=self._most, noise_variance=noise)
            return dict(vars(resolver.resolve(response.astype(complex), limits)))
        level = float(abs(response).max()) or 1.0
        limits = replace(LIMITS, paths=self._most, noise_variance=noise / level**2)
        response, start = resolver.steadied(response / level, limits)
        search, fit = resolver.search(response, limits, start)
        fit, free, covariance = finished(fit, resolver.scan, resolver.aperture, search.noise_variance(fit))
        found: dict[str, Any] = measures(fit, free, covariance, resolver.scan, resolver.aperture)
        found["powers"] = fit.energies / fit.model.count * level**2
        return found | {"direct": first_arrival(found["delays"], found["powers"], resolver.resolution)}

    def _identities(self, key: Any, time: float, dimensions: int) -> Identities:
        heard, own = self._senders.pop(key, (-math.inf, None))
        own = Identities(self._numbers, dimensions, 2) if own is None or abs(time - heard) > LONGEST_PAUSE_S else own
        self._senders[key] = time, own
        if len(self._senders) > MOST_SENDERS:
            del self._senders[next(iter(self._senders))]
        return own


def _narrowed(snapshots: Snapshots) -> tuple[Snapshots, tuple[float, float]]:
    """The delays that are occupied, and only the subcarriers that those need, which are often few."""
    values, delays = snapshots[:: len(snapshots.time) // PROFILE_SNAPSHOTS + 1].impulse_response(oversampling=2)
    profile = np.nan_to_num(np.sum(values.real**2 + values.imag**2, axis=(0, 1, 2)))
    first, last = delays[occupied(profile, PROFILE_RANGE_DB)][[0, -1]]
    kept = comb_for(snapshots.carriers, (last - first) * snapshots.waveform.carrier_spacing)
    return replace(snapshots, carriers=snapshots.carriers[kept], response=snapshots.response[..., kept]), (first, last)


def _places(found: dict[str, Any], resolver: Resolver, duration: float | None) -> tuple[FloatArray, FloatArray]:
    """Each path's delay and Doppler shift as the synchroniser left them, and its direction; and the gates of those."""
    aperture = resolver.aperture
    azimuths, elevations = np.nan_to_num([found["azimuths"], found["elevations"]])
    towards = [np.cos(azimuths) * np.cos(elevations), np.sin(azimuths) * np.cos(elevations), np.sin(elevations)]
    places = np.nan_to_num(
        [found["delays"], found["dopplers"], *(aperture.axes @ towards * aperture.scales[:, None])]
    ).T
    gates = [
        DELAY_GATE * min(resolver.resolution, 1),
        DOPPLER_GATE / (duration or 1),
        *[DIRECTION_GATE] * aperture.rank,
    ]
    return places, np.array(gates)
