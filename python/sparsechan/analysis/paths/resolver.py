"""From checked responses to paths, for snapshots with or without a common clock."""

from copy import copy
from dataclasses import replace

import numpy as np

from sparsechan.analysis.paths import dense
from sparsechan.analysis.paths.aperture import Aperture
from sparsechan.analysis.paths.fit import CELL, Fit, Model, blocks_of
from sparsechan.analysis.paths.packets import Packets
from sparsechan.analysis.paths.results import Paths, finished, first_arrival, gains_at_origin, measures
from sparsechan.analysis.paths.scan import Axis, Scan
from sparsechan.analysis.paths.search import Limits, Search, Until
from sparsechan.arrays import ComplexArray, FloatArray

EARLY_SHARE = 0.25  # Of the delays that the subcarriers tell apart, the share that is taken to be negative.
# Fading packets are aligned to their strongest paths first, since weak ones would be fitted to the errors of timing.
ALIGNING_SHARES, ALIGNING_LIKENESS = (0.1, 0.02, 0.005), 0.8
POLISH = 1e-4  # Of the noise's variance: the last fit ends within a hundredth of a standard error.
# Wander is this much more of phase than of amplitude, and this share of what the strongest paths leave unexplained.
WANDER_RATIO, WANDER_SHARE, FEWEST_FOR_WANDER = 8.0, 0.02, 8
FRINGES = (
    "the subcarriers, times or antennas lie in groups far apart, so a path that is close to another may be put on a "
    "neighbouring side lobe, which its standard errors do not allow for"
)
NO_APERTURE = Aperture(np.zeros((1, 3)))


class Resolver:
    """For responses on those subcarrier `frequencies`, at those `times` or at unrelated ones.

    Without an `aperture`, each antenna has gains of its own. The spans are the delays and Doppler shifts to search.
    """

    def __init__(
        self, frequencies: FloatArray, times: FloatArray | None, aperture: Aperture | None,
        delay_span: tuple[float, float] | None = None, doppler_span: tuple[float, float] | None = None,
    ) -> None:  # fmt: skip
        self._timed, self._steered, self.aperture = times is not None, aperture is not None, aperture or NO_APERTURE
        self._whole_band = band = Axis("carrier_frequencies", frequencies, -1, EARLY_SHARE)
        if delay_span:
            band = Axis("carrier_frequencies", frequencies, -1, EARLY_SHARE, delay_span)
        clock = Axis("times", np.zeros(1) if times is None else times, 1, 0.5, doppler_span)
        self.scan = Scan(clock, self.aperture.rates, self.aperture.grid, band)
        self.resolution = 1 / np.ptp(frequencies) if band.scale else np.inf

    def resolve(self, response: ComplexArray, limits: Limits) -> Paths:
        """The paths in `response[time, rx, tx, carrier]`, which is NaN where it is missing."""
        level = float(np.sqrt(np.nanmean(abs(response) ** 2))) or 1.0
        response, limits = response / level, replace(limits, noise_variance=limits.noise_variance / level**2)
        summed, start = response, None
        if not self._timed and len(response) > 1:
            response, summed, start, limits = self.aligned(response, limits)
        search, fit = self.search(summed, limits, start, dense.is_hopeless)
        notes, direct = [], None
        if dense.is_dense(fit):
            notes.append(dense.NOTE)
            noise = search.noise_variance(fit)
            search, fit = self.search(summed, dense.coarse(limits))
            if fit.paths and self.aperture.rank and self.scan.band.scale:
                first = first_arrival(self.scan.band.folded(fit.parameters[-1]), fit.energies, CELL)
                fit = dense.with_leading_edge(fit, self.scan, first or 0, noise)
                direct = fit.paths - 1
        else:
            fit = search.without_rivals(fit)
            fit = fit.refined(POLISH * search.noise_variance(fit), limits.steps)
            noise = search.noise_variance(fit)
        if fit.paths >= search.most and fit.paths and fit.model.dimensions:
            notes.append(f"the search stopped at {fit.paths} paths; there may be more, or diffuse scatter")
        explained = 1 - fit.cost / fit.model.energy if fit.paths else 0.0
        fit, free, covariance = finished(fit, self.scan, self.aperture, noise)
        notes.append(self.aperture.ambiguity(fit.parameters[fit.model.rows[1]]))
        notes.append(FRINGES * (self.scan.has_fringes and fit.paths > 1 and not notes[-1]))
        found = measures(fit, free, covariance, self.scan, self.aperture)
        powers = fit.energies / fit.model.count * len(summed) / len(response) * level**2

        values, shape = self._looks(response)
        blocks, order = blocks_of(values)
        if summed is not response:
            fit = Model(blocks, self.scan.rates).fit(fit.parameters)
        gains, errors = np.full((fit.paths, len(values)), np.nan, complex), np.full((fit.paths, len(values)), np.nan)
        gains[:, order], errors[:, order] = gains_at_origin(fit, covariance, self.scan, self.aperture, noise)
        shape = fit.paths, *shape
        found |= {"gains": level * gains.reshape(shape), "gain_errors": level * errors.reshape(shape), "powers": powers}
        direct = first_arrival(found["delays"], powers, self.resolution) if direct is None else direct
        ranking = np.argsort(-powers).tolist()
        return Paths(
            **{name: values[ranking] for name, values in found.items()},
            direct=None if direct is None else ranking.index(direct),
            noise_variance=noise * level**2,
            explained=explained,
            notes=tuple(filter(None, notes)),
        )

    def search(
        self, response: ComplexArray, limits: Limits, start: FloatArray | None = None, until: Until = None
    ) -> tuple[Search, Fit]:
        search = Search(Model(blocks_of(self._looks(response)[0])[0], self.scan.rates), self.scan, limits)
        return search, search.run(start, until)

    def steadied(self, response: ComplexArray, limits: Limits) -> tuple[ComplexArray, FloatArray]:
        """Take out an oscillator's wander, which would give every path side bands. Also returns the strongest paths.

        A weak path moves the strong ones' amplitude as much as their phase, and an oscillator only the phase.
        """
        fit = self.search(response, replace(limits, scans=1))[1]
        if not fit.paths or len(fit.model.blocks) > 1 or len(response) < FEWEST_FOR_WANDER:
            return response, fit.parameters
        model = fit.predicted(fit.gains)
        errors = np.sum(model.conj() * fit.residual, axis=(0, 2, 3)) / np.sum(abs(model) ** 2, axis=(0, 2, 3))
        factors, energy = 1 + errors, np.var(errors.imag) * (fit.model.energy - fit.cost)
        if np.var(np.angle(factors)) > WANDER_RATIO * np.var(abs(factors)) and energy > WANDER_SHARE * fit.cost:
            response = response * np.exp(-1j * np.angle(factors)).astype(response.dtype)[:, None, None, None]
        return response, fit.parameters

    def aligned(
        self, response: ComplexArray, limits: Limits
    ) -> tuple[ComplexArray, ComplexArray, FloatArray | None, Limits]:
        """Bring packets to one timing. Returns them, fewer that hold the same, and where and how to start a search."""
        if not self._whole_band.scale:
            return response, response, None, limits
        # Links in the order [tx, rx], so that a look's antennas are adjacent.
        present = np.isfinite(response).swapaxes(1, 2)
        packets = Packets(
            np.nan_to_num(response).swapaxes(1, 2).reshape(len(response), -1, response.shape[3]), self._whole_band
        )
        if not packets.hold_a_path():
            return response, response, None, replace(limits, scans=0)
        alike = bool(np.all(present == present[0]))

        def shaped(values: ComplexArray) -> ComplexArray:
            return np.where(present[: len(values)], values.reshape(-1, *present.shape[1:]), np.nan).swapaxes(1, 2)

        def summed() -> ComplexArray:
            return shaped(packets.components() if alike else packets.values)

        packets.align_profiles()
        steady = copy(packets)
        steady.align_to_each_other()
        start = None
        if alike and len(steady.components()) == 1:
            packets = steady
        else:
            for share in ALIGNING_SHARES:
                rough = replace(limits, weakest=max(share, limits.weakest), likeness=ALIGNING_LIKENESS, steps=8)
                fit = self.search(summed(), rough, start)[1]
                if fit.paths:
                    packets.align_to(fit.predicted(np.eye(fit.paths))[:, 0], fit.energies)
                    start = fit.parameters
        later = packets.centre()
        if start is not None:
            start = np.vstack([start[:-1], start[-1] + later])
        return shaped(packets.values), summed(), start, limits

    def _looks(self, response: ComplexArray) -> tuple[ComplexArray, tuple[int, ...]]:
        """Return values[look, time, rx, carrier], and the axes that have become looks."""
        tied = [self._timed, self._steered, False]
        free = [axis for axis in range(3) if not tied[axis]]
        shape = [response.shape[axis] if tied[axis] else 1 for axis in range(2)]
        values = np.moveaxis(response, free, range(len(free))).reshape(-1, *shape, response.shape[3])
        return values, tuple(response.shape[axis] for axis in free)
