"""The one description of a signal that every stage of the receiver takes."""

from collections.abc import Mapping
from typing import TYPE_CHECKING, Any

import numpy as np
from numpy.typing import ArrayLike

from sparsechan.arrays import BoolArray, ComplexArray, FloatArray, IntArray
from sparsechan.checks import one_of, quantity, whole_number
from sparsechan.waveform.constellation import BITS_PER_POINT
from sparsechan.waveform.drawing import describe, plot_grid
from sparsechan.waveform.window import DelayWindow

if TYPE_CHECKING:
    from matplotlib.figure import Figure

MIN_FFT_LEN = 8
MAX_FFT_LEN = 65536
MAX_SYMBOLS = 16384
MAX_TRANSMITTERS = 64
MAX_CELLS = 1 << 25

# The default window opens this share of the prefix early, for paths that arrive before the one that sets the timing.
EARLY_SHARE = 0.25
DEFAULT_LOOKAHEAD = 15


def check_grid_size(transmitters: object, symbols: object, fft_len: object) -> tuple[int, int, int]:
    """Return the shape of a frame's pilot grid, if it is within the limits."""
    shape = (
        whole_number("the number of transmit antennas", transmitters, 1, MAX_TRANSMITTERS),
        whole_number("the number of symbols", symbols, 1, MAX_SYMBOLS),
        whole_number("fft_len", fft_len, MIN_FFT_LEN, MAX_FFT_LEN),
    )
    if shape[0] * shape[1] * shape[2] > MAX_CELLS:
        raise ValueError(
            f"a frame of {shape[0]} antennas x {shape[1]} symbols x {shape[2]} carriers is over the limit of "
            f"{MAX_CELLS} cells; describe one period of the pilot pattern only"
        )
    return shape


def _whole_numbers(name: str, values: ArrayLike) -> IntArray:
    array = np.atleast_1d(values)
    if array.ndim != 1 or not array.size or array.dtype.kind not in "iuf" or not np.all(array == np.round(array)):
        raise ValueError(f"{name} must be one or more whole numbers")
    return np.clip(array, -(2**31), 2**31).astype(np.int64)


def _frozen(array: Any) -> Any:
    array.setflags(write=False)
    return array


class Waveform:
    """One frame of an OFDM signal. Treat it as read-only. `load_waveform` makes one from a preset or a YAML file.

    pilots[tx, symbol, fft_len]  what each transmit antenna sends as a pilot, zero elsewhere; DC is at fft_len // 2
    sample_rate       in hertz
    prefixes          the cyclic prefix in samples: one number, or a list that repeats over the frame's symbols
    carriers          the used carriers, signed, with DC at 0
    data[symbol, fft_len]  the cells that carry data; by default the used ones without a pilot, after the training
    training_symbols  how many symbols at the start of the frame carry no data
    delay_window      where paths may lie, in seconds; by default the prefix, or as much of it as the pilots resolve
    constellation     of the data cells, if known: bpsk, qpsk, 16qam, 64qam or 256qam, of unit mean power
    diversity         whether the antennas send one Alamouti-coded stream rather than a stream each
    burst             whether frames come singly, with gaps; the symbols after the training then repeat to any length
    lookahead         how many later symbols the tracker may wait for by default
    standard          the preset whose synchroniser and decoder apply, or "generic"
    parameters        the preset's settings, which make this waveform again
    """

    def __init__(
        self,
        *,
        pilots: ArrayLike,
        sample_rate: float,
        prefixes: ArrayLike,
        carriers: ArrayLike,
        name: str = "custom",
        data: ArrayLike | None = None,
        training_symbols: int = 0,
        delay_window: tuple[float, float] | None = None,
        constellation: str | None = None,
        diversity: bool = False,
        burst: bool = False,
        lookahead: int | None = None,
        standard: str = "generic",
        parameters: Mapping[str, Any] | None = None,
    ) -> None:
        if np.ndim(pilots) != 3:
            raise ValueError(f"pilots must have the shape [tx, symbol, fft_len], not {np.shape(pilots)}")
        self.transmitters, self.symbols, self.fft_len = check_grid_size(*np.shape(pilots))
        self.name, self.standard, self.parameters = str(name), standard, dict(parameters or {})
        self.diversity, self.burst = bool(diversity), bool(burst)
        self.sample_rate = quantity("sample_rate", sample_rate, "Hz")
        if self.sample_rate <= 0:
            raise ValueError(f"sample_rate must be above zero, not {self.sample_rate:g}")
        if self.diversity and self.transmitters not in (1, 2, 4):
            raise ValueError(f"Alamouti diversity takes 2 or 4 transmit antennas, not {self.transmitters}")
        self.constellation = None if constellation is None else one_of("constellation", constellation, BITS_PER_POINT)
        self.training_symbols = whole_number("training_symbols", training_symbols, 0, self.symbols)
        self.lookahead = whole_number(
            "lookahead", min(self.symbols - 1, DEFAULT_LOOKAHEAD) if lookahead is None else lookahead, 0, MAX_SYMBOLS
        )
        self.prefixes: IntArray = _frozen(self._checked_prefixes(prefixes))
        self.carriers: IntArray = _frozen(self._checked_carriers(carriers))
        self.pilots: ComplexArray = _frozen(self._checked_pilots(pilots))
        self.data: BoolArray = _frozen(self._checked_data(data))
        self.delay_window = self._checked_window(delay_window)

    @property
    def carrier_spacing(self) -> float:
        """In hertz."""
        return self.sample_rate / self.fft_len

    @property
    def frame_len(self) -> int:
        """In samples."""
        return int(self.prefixes.sum()) + self.symbols * self.fft_len

    @property
    def columns(self) -> IntArray:
        """Where the used carriers are in a full symbol."""
        return self.carriers + self.fft_len // 2

    def rows(self, indices: ArrayLike) -> IntArray:
        """The rows of the grid that apply to symbols counted from a frame's start, however far past its end."""
        counted = np.asarray(indices)
        once = self._symbols_sent_once
        return np.where(counted < once, counted, once + (counted - once) % (self.symbols - once))

    def symbol_starts(self, indices: ArrayLike) -> IntArray:
        """The samples at which those symbols start, after their prefixes, counted from the frame's first sample."""
        counted, rows, once = np.asarray(indices), self.rows(indices), self._symbols_sent_once
        lengths = self.prefixes + self.fft_len
        repeats = (counted - rows) // (self.symbols - once)
        return (np.cumsum(lengths) - self.fft_len)[rows] + repeats * lengths[once:].sum()

    def symbol_times(self, indices: ArrayLike) -> FloatArray:
        """As `symbol_starts`, in seconds."""
        return self.symbol_starts(indices) / self.sample_rate

    def plot(self) -> "Figure":
        """Draw the grid on a new Matplotlib figure."""
        return plot_grid(self)

    def __str__(self) -> str:
        return describe(self)

    def __repr__(self) -> str:
        return f"<Waveform {self.name!r}: {self.transmitters} x {self.symbols} symbols x FFT {self.fft_len}>"

    @property
    def _symbols_sent_once(self) -> int:
        return self.training_symbols if self.burst and self.training_symbols < self.symbols else 0

    def _checked_prefixes(self, prefixes: ArrayLike) -> IntArray:
        cycle = _whole_numbers("the prefix", prefixes)
        if self.symbols % len(cycle):
            raise ValueError(f"a list of {len(cycle)} prefixes does not repeat evenly over {self.symbols} symbols")
        for extreme in (cycle.min(), cycle.max()):
            whole_number("a prefix", int(extreme), 0, self.fft_len)
        return np.resize(cycle, self.symbols)

    def _checked_carriers(self, carriers: ArrayLike) -> IntArray:
        used = np.unique(_whole_numbers("carriers", carriers))
        for extreme in (used[0], used[-1]):
            name = f"with an FFT of {self.fft_len} and DC at 0, a carrier"
            whole_number(name, int(extreme), -(self.fft_len // 2), (self.fft_len - 1) // 2)
        return used

    def _checked_pilots(self, pilots: ArrayLike) -> ComplexArray:
        with np.errstate(over="ignore"):
            grid = np.array(pilots, dtype=np.complex64, order="C")
        if not np.isfinite(grid).all():
            raise ValueError("every pilot's value must be finite")
        senders = np.count_nonzero(grid, axis=0)
        self._refuse(senders > 1, "holds pilots of several transmit antennas; give each antenna its own cells")
        self._refuse((senders > 0) & ~self._used, "holds a pilot but is not among the used carriers")
        for antenna, own in enumerate(grid):
            if np.count_nonzero(own.any(axis=0)) < 2:
                raise ValueError(f"transmit antenna {antenna} needs pilots on at least two carriers")
        return grid

    def _checked_data(self, data: ArrayLike | None) -> BoolArray:
        free = self._used & ~self.pilots.any(axis=0)
        free[: self.training_symbols] = False
        if data is None:
            return free
        cells = np.array(data, dtype=bool, order="C")
        if cells.shape != free.shape:
            raise ValueError(f"data must have the shape [symbol, fft_len] = {free.shape}, not {cells.shape}")
        self._refuse(cells & ~free, "is marked as data but is unused, a pilot or in the training")
        return cells

    def _checked_window(self, window: tuple[float, float] | None) -> DelayWindow:
        # All of an antenna's pilot carriers count together, since staggered combs resolve more than each alone.
        step = max(int(np.gcd.reduce(np.diff(np.flatnonzero(own.any(axis=0))))) for own in self.pilots)
        resolved = 1 / (step * self.carrier_spacing)
        if window is None:
            prefixes = self.prefixes[self.prefixes > 0]
            prefix = (prefixes.min() if len(prefixes) else self.fft_len / 8) / self.sample_rate
            span = min(float(prefix), resolved / (1 + 2 * EARLY_SHARE))
            return DelayWindow(-EARLY_SHARE * span, span)
        checked = DelayWindow.checked(window)
        if checked.width > resolved * (1 + 1e-9):
            raise ValueError(
                f"pilots {step} carriers apart resolve {resolved * 1e6:.3g} µs, but the delay window is "
                f"{checked.width * 1e6:.3g} µs; narrow the window, or stagger the pilots"
            )
        return checked

    @property
    def _used(self) -> BoolArray:
        return np.isin(np.arange(self.fft_len), self.columns)

    def _refuse(self, cells: BoolArray, fault: str) -> None:
        if cells.any():
            symbol, column = np.argwhere(cells)[0]
            raise ValueError(f"carrier {column - self.fft_len // 2} of symbol {symbol} {fault}")
