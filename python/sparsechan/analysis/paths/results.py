"""A fit in physical units, with standard errors."""

from dataclasses import dataclass

import numpy as np
from scipy.special import gammainccinv

from sparsechan.analysis.paths.aperture import Aperture
from sparsechan.analysis.paths.fit import CELL, Fit
from sparsechan.analysis.paths.scan import Scan
from sparsechan.arrays import ComplexArray, FloatArray

PROBES = np.array([0, -1.5, 1.5]) * CELL  # Where the residual is sampled round a path, in delay and in Doppler shift.
PROBE_CHANCE = 1e-4  # That white noise seems stronger there than elsewhere.
PINNING_STEPS = 2
# The least share of the strongest path's power that a first arrival has. Filters ring and clusters are fitted by
# several paths, so one that is not resolved from a stronger path needs more.
FIRST_SHARE, UNRESOLVED_FIRST_SHARE = 0.01, 0.1


@dataclass(frozen=True, repr=False)
class Paths:
    """Each array is [path], strongest first. Units are seconds, hertz and radians; what cannot be told is NaN.

    delays, dopplers, azimuths, elevations   and their standard errors delay_errors, doppler_errors and so on
    gains, gain_errors  complex, at time, frequency and position zero. Further axes follow for what has gains of its
                        own: the snapshots without `times`, the antennas without `positions`, and transmit antennas
    powers              the mean of the squared gains
    direct              the index of the first real arrival, or None if there is no path
    noise_variance      of one value of the response
    explained           the share of the response's power that the paths account for
    notes               what to know before trusting them
    """

    delays: FloatArray
    dopplers: FloatArray
    azimuths: FloatArray
    elevations: FloatArray
    gains: ComplexArray
    powers: FloatArray
    delay_errors: FloatArray
    doppler_errors: FloatArray
    azimuth_errors: FloatArray
    elevation_errors: FloatArray
    gain_errors: FloatArray
    direct: int | None
    noise_variance: float
    explained: float
    notes: tuple[str, ...] = ()

    def __len__(self) -> int:
        return len(self.delays)

    def __repr__(self) -> str:
        return f"<Paths: {len(self)}, which explain {self.explained:.1%} of the power>"

    def __str__(self) -> str:
        columns = [
            ("delay (ns)", 1e9 * self.delays, 1e9 * self.delay_errors),
            ("Doppler (Hz)", self.dopplers, self.doppler_errors),
            ("azimuth (°)", np.degrees(self.azimuths), np.degrees(self.azimuth_errors)),
            ("elevation (°)", np.degrees(self.elevations), np.degrees(self.elevation_errors)),
        ]
        columns = [column for column in columns if np.isfinite(column[1]).any()]
        lines = ["power (dB)" + "".join(f"{title:>19}" for title, _, _ in columns)] if len(self) else ["no paths"]
        for path, power in enumerate(self.powers):
            values = "".join(f"{own[path]:11.2f} ±{errors[path]:6.2f}" for _, own, errors in columns)
            lines.append(f"{10 * np.log10(power):10.1f}{values}" + "  first" * (path == self.direct))
        return "\n".join([*lines, *(f"note: {note}" for note in self.notes)])


def first_arrival(delays: FloatArray, powers: FloatArray, resolution: float) -> int | None:
    """The earliest path that is strong enough to be more than a stronger one's precursor."""
    if not len(delays):
        return None
    near = abs(delays[:, None] - delays) < 1.5 * resolution
    real = powers >= np.maximum(FIRST_SHARE * powers.max(), UNRESOLVED_FIRST_SHARE * (near * powers).max(axis=1))
    return int(np.argmin(np.where(real, np.nan_to_num(delays), np.inf)))


def finished(fit: Fit, scan: Scan, aperture: Aperture, noise_variance: float) -> tuple[Fit, FloatArray, FloatArray]:
    """Put the paths at their likeliest aliases.

    Also returns the covariance of the flattened parameters, before and after directions are pinned to unit length.
    """
    parameters, (time, space, band) = fit.parameters.copy(), fit.model.rows
    for rows, axis in ((time, scan.times), (space, aperture), (band, scan.band)):
        if rows.stop > rows.start and fit.paths:
            parameters[rows] = axis.folded(parameters[rows])
    fit = fit.model.fit(parameters)
    if not fit.parameters.size:
        return fit, np.zeros((0, 0)), np.zeros((0, 0))
    deviations = np.tile(np.sqrt(_local_noise(fit, noise_variance) / 2), fit.model.dimensions)
    free = covariance = _inverse(fit) * np.outer(deviations, deviations)
    pinned = np.flatnonzero(aperture.of_unit_length(parameters[space], _own(free, fit, space)))
    for _ in range(PINNING_STEPS if len(pinned) else 0):
        excess, gradients = aperture.excess(fit.parameters[space])
        bounds = np.zeros((len(pinned), *parameters.shape))
        bounds[np.arange(len(pinned)), space, pinned] = gradients[:, pinned].T
        bounds = bounds.reshape(len(pinned), -1)
        pull = free @ bounds.T @ np.linalg.pinv(bounds @ free @ bounds.T, hermitian=True)
        fit = fit.model.fit(fit.parameters - (pull @ excess[pinned]).reshape(parameters.shape))
        covariance = free - pull @ bounds @ free
    return fit, free, covariance


def measures(
    fit: Fit, free: FloatArray, covariance: FloatArray, scan: Scan, aperture: Aperture
) -> dict[str, FloatArray]:
    """The delays, Doppler shifts and angles of what `finished` gives, and their errors, by their names in Paths."""
    time, space, band = fit.model.rows
    errors, found = np.sqrt(abs(covariance.diagonal())).reshape(fit.parameters.shape), {}
    for name, rows, axis in (("doppler", time, scan.times), ("delay", band, scan.band)):
        for key, values in ((f"{name}s", fit.parameters), (f"{name}_errors", errors)):
            found[key] = values[rows][0] / axis.scale if axis.scale else np.full(fit.paths, np.nan)
    directions = fit.parameters[space]
    found["azimuths"], found["elevations"] = aperture.angles(directions)
    found["azimuth_errors"], found["elevation_errors"] = aperture.angle_errors(directions, _own(covariance, fit, space))
    if free is not covariance and aperture.rank == 2:  # A path that is put on the horizon may be a little above it.
        found["elevation_errors"] = aperture.angle_errors(directions, _own(free, fit, space))[1]
    return found


def gains_at_origin(
    fit: Fit, covariance: FloatArray, scan: Scan, aperture: Aperture, noise_variance: float
) -> tuple[ComplexArray, FloatArray]:
    """The gains[path, look] at time, frequency and position zero, and their standard errors."""
    paths, (time, space, band) = fit.paths, fit.model.rows
    if not paths:
        return fit.gains, abs(fit.gains)

    def phases(parameters: FloatArray) -> FloatArray:
        turned = aperture.phase_at_middle(parameters[space])
        for rows, axis, sign in ((time, scan.times, 1), (band, scan.band, -1)):
            turned = turned + sign * 2 * np.pi * axis.middle * parameters[rows].sum(axis=0) / (axis.scale or 1)
        return turned

    nudge, dimensions = 1e-6, fit.model.dimensions
    slopes = [(phases(fit.parameters + nudge * row[:, None]) - phases(fit.parameters)) for row in np.eye(dimensions)]
    turning = 1j * np.hstack([np.zeros((paths, 0)), *map(np.diag, slopes)]) / nudge
    variances = []
    for gram, inverse, gains, _ in fit.solved:
        moves = (inverse @ gram[:paths, paths:] + turning) * np.tile(gains.T, dimensions)[:, None]
        by_place = np.sum((moves @ covariance) * moves.conj(), axis=2).real
        variances.append(np.minimum(by_place, 2 * abs(gains.T) ** 2) + noise_variance * inverse.diagonal().real)
    return fit.gains * np.exp(-1j * phases(fit.parameters))[:, None], np.sqrt(abs(np.vstack(variances).T))


def _inverse(fit: Fit) -> FloatArray:
    matrix = fit.normal_equations[0]
    scales = 1 / np.sqrt(np.tile(fit.energies, fit.model.dimensions))
    return np.linalg.inv(matrix * np.outer(scales, scales) + 1e-12 * np.eye(len(scales))) * np.outer(scales, scales)


def _own(covariance: FloatArray, fit: Fit, rows: slice) -> FloatArray:
    """[path, parameter, parameter] of each path's own parameters in those `rows`."""
    return np.einsum("apbp->pab", covariance.reshape(fit.parameters.shape * 2)[rows, :, rows])


def _local_noise(fit: Fit, noise_variance: float) -> FloatArray:
    """The noise that each path meets. Scatter that is not fitted lies near the paths, and counts in place of noise."""
    residual, (time, _, band), rates = fit.residual, fit.atoms, fit.model.rates
    probes = [
        (atoms[:, None] * np.exp(1j * own * PROBES)[:, :, None] if own.size else atoms[:, None]).conj()
        for atoms, own in ((time, rates[0]), (band, rates[2]))
    ]
    along = residual.reshape(-1, len(band)) @ probes[1].reshape(len(band), -1).astype(residual.dtype)
    near = np.einsum("ltrfp,tdp->lrfdp", along.reshape(*residual.shape[:3], -1, fit.paths), probes[0])
    near = abs(near.reshape(-1, near.shape[2] * near.shape[3], fit.paths)[:, 1:]) ** 2
    terms = near[..., 0].size
    if not terms:
        return np.full(fit.paths, noise_variance)
    levels = near.mean(axis=(0, 1)) * len(near) / fit.model.count
    return np.where(levels > noise_variance * gammainccinv(terms, PROBE_CHANCE) / terms, levels, noise_variance)
