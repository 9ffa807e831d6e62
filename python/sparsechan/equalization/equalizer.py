"""The equalizer: received symbols and their channel in, equalized resource elements and their noise out."""

from collections.abc import Sequence

import numpy as np
from numpy.typing import ArrayLike

from sparsechan.arrays import BoolArray, ComplexArray, FloatArray, IntArray
from sparsechan.channel import ChannelBatch, GridEstimate, dense_batch
from sparsechan.checks import MAX_ANTENNAS, one_of, whole_number
from sparsechan.equalization.alamouti import pair_layout, stream_count, uses_alamouti
from sparsechan.kernel.equalize import MATCHED, MMSE, ZERO_FORCING, equalize
from sparsechan.kernel.interference import InterferenceLearner, Settings, subcarrier_bins
from sparsechan.waveform import Waveform

_DETECTORS = {"auto": MMSE, "mrc": MATCHED, "irc": MMSE, "zf": ZERO_FORCING, "mmse": MMSE, "alamouti": MMSE}
EQUALIZERS = tuple(_DETECTORS)
VECTOR_LANES = 8  # The kernel takes so many subcarriers at a time, and is slower on fewer.


class Equalizer:
    """Recovers a waveform's `streams` from several antennas. Every method adds the estimate's error to the noise.

    mrc       weighs each antenna by its signal-to-noise ratio, and counts other streams as noise
    zf        cancels the other streams wholly
    mmse      cancels them as far as pays
    irc       as mmse, and rejects interference, whose direction it learns from the pilots
    alamouti  as mmse, and insists on a waveform with transmit diversity, which every method decodes
    auto      irc while there is interference, and else mmse

    irc and auto learn as they go, so give them the batches of one stream, in order.
    """

    def __init__(self, waveform: Waveform, antennas: int, method: str = "auto") -> None:
        self.waveform, self.method = waveform, one_of("equalizer", method, EQUALIZERS)
        self.antennas = whole_number("the number of receive antennas", antennas, 1, MAX_ANTENNAS)
        self.streams = stream_count(waveform)
        if method == "zf" and self.streams > self.antennas:
            raise ValueError(
                f"zero-forcing {self.streams} streams takes at least {self.streams} receive antennas, not "
                f"{self.antennas}; add antennas, or use mmse"
            )
        if method == "alamouti" and not waveform.diversity:
            raise ValueError(f"{waveform.name} is not Alamouti-coded; set its `diversity`, or use auto")
        self._alamouti = uses_alamouti(waveform)
        data = waveform.data
        self._layout = pair_layout(data, waveform.transmitters) if self._alamouti else data.astype(np.int32)
        low, stop = int(waveform.columns[0]), int(waveform.columns[-1]) + 1
        self._band = low, min(stop + (low - stop) % VECTOR_LANES, waveform.fft_len)
        self._interference = None
        if method == "irc" or (method == "auto" and self.antennas > 1):
            bins, always = subcarrier_bins((low, stop), waveform.fft_len), method == "irc"
            self._interference = InterferenceLearner(
                waveform.pilots, bins, self.antennas, always, waveform.burst, Settings()
            )

    def equalize(
        self,
        symbols: ComplexArray | Sequence[ComplexArray],
        channel: ChannelBatch | Sequence[ChannelBatch],
        first: int = 0,
        out: tuple[Sequence[ComplexArray], Sequence[FloatArray]] | None = None,
        rows: IntArray | None = None,
        needed: BoolArray | None = None,
    ) -> tuple[ComplexArray, FloatArray]:
        """Return cells[stream, symbol, fft_len] of `symbols[rx][symbol, fft_len]`, and each one's noise variance.

        `channel` is one batch or a run of them, and `first` the symbols' place in their frame. Data elements are
        unbiased; an unusable one is zero, with infinite noise. All other resource elements are zero in both. `out` is a
        pair to fill and return: for each stream a contiguous complex64 array [symbol, fft_len], and a float32 one.
        A batch that holds none of the `needed[row]` of the grid is learned from, but its part of the result is not set.
        """
        channels = [channel] if isinstance(channel, ChannelBatch) else channel
        count = sum([each.weights.shape[2] for each in channels])
        self._check(symbols, channels, count)
        shape = (self.streams, count, self.waveform.fft_len)
        cells, noise = (np.empty(shape, np.complex64), np.empty(shape, np.float32)) if out is None else out
        in_grid = rows is None and 0 <= first <= self.waveform.symbols - count
        if rows is None:
            rows = np.arange(first, first + count) if in_grid else self.waveform.rows(first + np.arange(count))
        layout = self._layout[first : first + count] if in_grid else self._layout[rows]
        learner = self._interference
        whitenings = learner.update(symbols, channels, rows) if learner else [None] * len(channels)
        how = self._band, _DETECTORS[self.method], self._alamouti
        if needed is None:
            equalize(symbols, channels, whitenings, layout, *how, cells, noise)
            return cells, noise  # type: ignore[return-value]
        wanted, start = needed[rows].tolist(), 0
        for each, whitening in zip(channels, whitenings, strict=True):
            part, start = slice(start, start + each.symbols), start + each.symbols
            if any(wanted[part]):
                received, *results = ([own[part] for own in ports] for ports in (symbols, cells, noise))
                equalize(received, [each], [whitening], layout[part], *how, *results)
        return cells, noise  # type: ignore[return-value]

    def equalize_grid(self, received: ArrayLike, estimate: GridEstimate) -> tuple[ComplexArray, FloatArray]:
        """As `equalize`, for all of `received[rx, symbol, fft_len]` and what `estimate_grid` made of it."""
        waveform, symbols = self.waveform, np.asarray(received, np.complex64)
        if symbols.shape != estimate.response[:, 0].shape:
            raise ValueError(
                f"received must have its estimate's shape {estimate.response[:, 0].shape}, not {symbols.shape}"
            )
        shape = (self.streams, *symbols.shape[1:])
        cells, noise = np.empty(shape, np.complex64), np.empty(shape, np.float32)
        noise_variance = np.repeat(estimate.noise_variance.astype(np.float32)[:, None], waveform.fft_len, axis=1)
        frame_symbols, length = shape[1] if waveform.burst else waveform.symbols, waveform.lookahead + 1
        starts = [start for start in range(shape[1]) if start % frame_symbols % length == 0]
        for batch in map(slice, starts, [*starts[1:], shape[1]]):
            channel = dense_batch(estimate.response[:, :, batch], estimate.error_variance[:, :, batch], noise_variance)
            out = list(cells[:, batch]), list(noise[:, batch])
            self.equalize(symbols[:, batch], channel, batch.start % frame_symbols, out)
        return cells, noise

    def _check(
        self, symbols: ComplexArray | Sequence[ComplexArray], channels: Sequence[ChannelBatch], count: int
    ) -> None:
        links, fft_len = (self.antennas, self.waveform.transmitters), self.waveform.fft_len
        for channel in channels:
            if (shape := channel.rows.shape)[:2] != links or shape[3] != fft_len:
                raise ValueError(
                    f"the channel must have rows of the shape [{links[0]}, {links[1]}, row, {fft_len}], not "
                    f"{shape}; give the estimator and the equalizer the same waveform and antennas"
                )
        if len(symbols) != self.antennas or any(np.shape(own) != (count, fft_len) for own in symbols):
            raise ValueError(
                f"symbols must have the shape [{self.antennas}][{count}, {fft_len}] of their channel, not "
                f"[{len(symbols)}]{list(np.shape(symbols[0])) if len(symbols) else ''}"
            )


class Equalizers:
    """One for each waveform as found. Bursts of several take turns, but a new continuous signal is learned afresh."""

    def __init__(self, waveform: Waveform, antennas: int, method: str) -> None:
        self.latest, self.antennas, self.method = waveform, antennas, method
        self._made = {(waveform, method): Equalizer(waveform, antennas, method)}

    def get(self, waveform: Waveform, learns: bool = True) -> Equalizer:
        """Unless it `learns`, auto is mmse."""
        key = waveform, self.method if learns or self.method != "auto" else "mmse"
        if key not in self._made:
            if not waveform.burst:
                self._made, self.latest = {}, waveform
            # A burst with too many streams for zero-forcing is not decoded anyway, so it raises no error.
            excused = waveform is not self.latest and waveform.transmitters > self.antennas
            self._made[key] = Equalizer(waveform, self.antennas, "mmse" if excused else key[1])
        return self._made[key]
