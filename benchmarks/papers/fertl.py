"""Fertl and Matz: 802.11a at 5 GHz, two training symbols and four pilot carriers, 16-QAM with the rate 1/2 code.

The channel has four taps whose power falls by 1/e each, with a Jakes spectrum. As in the paper, the estimator is told
the Doppler shift and the noise level, and uses no weights.
"""

from dataclasses import dataclass

import numpy as np

import sparsechan
from benchmarks.papers.common import Claim, Outcome, Panel, decibels, gaussian, listed, mean_square
from sparsechan.arrays import ComplexArray, FloatArray, IntArray
from sparsechan.coding.convolutional import ConvolutionalCode
from sparsechan.equalization.demapper import soft_bits
from sparsechan.estimation.methods.irregular_cg import IrregularCg
from sparsechan.estimation.pilots import PilotLayout
from sparsechan.waveform.constellation import points

RATE, FFT_LEN, TRAINING, TAPS, RAYS, TAIL = 20e6, 64, 2, 4, 32, 6
CARRIERS, PILOTS = np.r_[-26:0, 1:27], np.array([-21, -7, 7, 21])
CODED_BITS = 192  # Of one symbol.
CODE = ConvolutionalCode(outputs=2)
INTERLEAVER = np.arange(CODED_BITS).reshape(-1, 16).T.ravel()
NAMES = ("irregular-cg", "irregular-cg, period 2", "preamble", "auto", "perfect")
NEAR = 2.0  # An error rate within this factor of another is near it.


@dataclass(frozen=True)
class Packets:
    """Independent packets, as `truth[packet, symbol, fft_len]` and what was `received` of `bits[packet, bit]`."""

    waveform: sparsechan.Waveform
    doppler: float
    noise: float
    bits: IntArray
    truth: ComplexArray
    received: ComplexArray

    @classmethod
    def draw(
        cls, rng: np.random.Generator, count: int, snr_db: float = 20, km_h: float = 100, symbols: int = 60
    ) -> "Packets":
        waveform, doppler, noise = _waveform(symbols), km_h / 3.6 * 5e9 / 299_792_458, 10 ** (-snr_db / 10)
        shifts = doppler * np.cos(rng.uniform(0, np.pi, (count, TAPS, RAYS, 1)))
        rays = np.exp(2j * np.pi * shifts * waveform.symbol_times(np.arange(symbols)))
        powers = np.exp(-np.arange(TAPS)) / np.exp(-np.arange(TAPS)).sum() / RAYS
        gains = np.einsum("ptr,ptrs,t->pst", gaussian(rng, count, TAPS, RAYS), rays, np.sqrt(powers))
        truth = gains @ np.exp(-2j * np.pi * np.outer(np.arange(TAPS), np.arange(FFT_LEN) - FFT_LEN // 2) / FFT_LEN)

        bits = rng.integers(0, 2, (count, (symbols - TRAINING) * CODED_BITS // 2), np.uint8)
        bits[:, -TAIL:] = 0
        coded = CODE.encode(bits).reshape(count, -1, CODED_BITS)[..., INTERLEAVER]
        sent = np.tile(waveform.pilots, (count, 1, 1))
        sent[:, waveform.data] = points("16qam")[coded.reshape(count, -1, 4) @ [8, 4, 2, 1]]
        return cls(waveform, doppler, noise, bits, truth, truth * sent + np.sqrt(noise) * gaussian(rng, *sent.shape))

    def conjugate_gradients(self, period: int = 1, steps: int | None = None) -> tuple[ComplexArray, IntArray]:
        """The estimates and their iterations, which stop at the noise level unless `steps` is given."""
        estimator = IrregularCg(
            self.waveform, len(self.bits), self.waveform.lookahead, self.doppler, steps or 30, adaptive_weights=False,
            noise_variance=0 if steps else self.noise, period=period,
        )  # fmt: skip
        (channel,) = estimator.update(PilotLayout(self.waveform).extract(self.received, 0), self.received, 0)
        return channel.response()[:, 0], estimator.iterations[:, 0]

    def estimates(self) -> list[ComplexArray]:
        """By each of NAMES. `auto` sees one packet at a time, and only its pilots."""
        preamble = np.broadcast_to(self.received[:, :TRAINING].mean(axis=1, keepdims=True), self.truth.shape)
        auto = np.array([sparsechan.estimate_grid(own[None], self.waveform).response[0, 0] for own in self.received])
        return [self.conjugate_gradients()[0], self.conjugate_gradients(period=2)[0], preamble, auto, self.truth]

    def error(self, estimate: ComplexArray) -> float:
        return mean_square((estimate - self.truth)[..., self.waveform.columns])

    def bit_error_rate(self, estimate: ComplexArray) -> float:
        """After zero forcing and soft Viterbi decoding."""
        gains = estimate[:, self.waveform.data] + 1e-12
        ratios = soft_bits(self.received[:, self.waveform.data] / gains, self.noise / abs(gains) ** 2, "16qam")
        ordered = ratios.reshape(len(gains), -1, CODED_BITS)[..., np.argsort(INTERLEAVER)]
        (words, length), rows = self.bits.shape, ordered.reshape(len(ordered), -1)
        decoded = CODE.decode(rows, np.arange(2 * length), np.arange(words), np.full(words, length))
        return float(np.mean(decoded.reshape(words, -1)[:, :length] != self.bits))


def _waveform(symbols: int) -> sparsechan.Waveform:
    pilots = np.zeros((1, symbols, FFT_LEN))
    pilots[0, :TRAINING, CARRIERS + FFT_LEN // 2] = pilots[0, :, PILOTS + FFT_LEN // 2] = 1
    return sparsechan.Waveform(
        pilots=pilots, sample_rate=RATE, prefixes=16, carriers=CARRIERS, training_symbols=TRAINING, burst=True,
        delay_window=(0, (TAPS - 1) / RATE), lookahead=symbols - 1,
    )  # fmt: skip


def _sweep(rng: np.random.Generator, trials: int, name: str, values: list[int]) -> list[dict[str, FloatArray]]:
    """Each estimate's error in decibels, and its bit error rate. Every value gets the same channels."""
    seed, errors, rates = rng.integers(1 << 31), [], []
    for value in values:
        packets = Packets.draw(np.random.default_rng(seed), trials, **{name: value})
        estimates = packets.estimates()
        errors.append([packets.error(own) for own in estimates[:-1]])
        rates.append([packets.bit_error_rate(own) for own in estimates])
    return [dict(zip(NAMES, np.transpose(table), strict=False)) for table in (decibels(errors), rates)]


def iterations(rng: np.random.Generator, trials: int) -> Outcome:
    packets, steps = Packets.draw(rng, trials), [1, 2, 3, 4, 6, 8, 10, 12, 15, 20, 30]
    errors = decibels([packets.error(packets.conjugate_gradients(steps=count)[0]) for count in steps])
    estimate, used = packets.conjugate_gradients()
    stopped, spread = decibels(packets.error(estimate)), np.percentile(used, [25, 50, 75])
    enough = steps[np.argmax(errors <= errors.min() + 0.1)]
    claim = Claim(
        "It needs 10 to 15 iterations",
        f"{enough} come within 0.1 dB of the least error, {errors.min():.1f} dB; the stopping rule takes a median of "
        f"{spread[1]:.0f} (quartiles {spread[0]:.0f} and {spread[2]:.0f}) and gives {stopped:.1f} dB",
        enough <= 15,
    )
    curves = {"fixed number": errors, "stopping rule": np.full(len(steps), stopped)}
    return Outcome({"iterations": claim}, [Panel("100 km/h, 20 dB", "iterations", "error (dB)", steps, curves)])


def against_snr(rng: np.random.Generator, trials: int) -> Outcome:
    snrs = [8, 12, 16, 20]
    errors, rates = _sweep(rng, trials, "snr_db", snrs)
    claim = Claim(
        "The coded error rate is near that of perfect knowledge",
        f"{listed(rates[NAMES[0]], '.1e')} against {listed(rates['perfect'], '.1e')} at {listed(snrs, 'd')} dB; "
        f"with period 2, {listed(rates[NAMES[1]], '.1e')}",
        bool((rates[NAMES[0]] <= NEAR * rates["perfect"]).all()),
    )
    return Outcome({"near perfect": claim}, [
        Panel("100 km/h", "SNR (dB)", "bit error rate", snrs, rates, {"yscale": "log"}),
        Panel("100 km/h", "SNR (dB)", "error (dB)", snrs, errors),
    ])  # fmt: skip


def against_speed(rng: np.random.Generator, trials: int) -> Outcome:
    speeds = [10, 50, 100, 200, 300]
    _, rates = _sweep(rng, trials, "km_h", speeds)
    ours = rates[NAMES[0]]
    claim = Claim(
        "The error rate is flat in speed",
        f"{listed(ours, '.1e')} at {listed(speeds, 'd')} km/h; with period 2, {listed(rates[NAMES[1]], '.1e')}",
        ours.max() <= NEAR * ours[0],
    )
    return Outcome({"flat": claim}, [Panel("20 dB", "km/h", "bit error rate", speeds, rates, {"yscale": "log"})])


def against_length(rng: np.random.Generator, trials: int) -> Outcome:
    lengths = [10, 20, 40, 60, 100]
    errors, _ = _sweep(rng, trials, "symbols", lengths)
    claim = Claim(
        "The error falls with the packet's length",
        f"{listed(errors[NAMES[0]])} dB for {listed(lengths, 'd')} symbols; "
        f"with period 2, {listed(errors[NAMES[1]])} dB",
        bool((np.diff(errors[NAMES[0]]) < 0).all()),
    )
    return Outcome({"falls": claim}, [Panel("100 km/h, 20 dB", "symbols", "error (dB)", lengths, errors)])


EXPERIMENTS = ((iterations, 200), (against_snr, 200), (against_speed, 200), (against_length, 50))
