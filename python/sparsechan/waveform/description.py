"""The one description of a signal that every stage of the receiver takes."""

import reprlib
from collections.abc import Callable, Mapping, Sequence
from functools import cached_property
from typing import TYPE_CHECKING, Any

import numpy as np
from numpy.typing import ArrayLike

from sparsechan.arrays import BoolArray, ComplexArray, FloatArray, IntArray
from sparsechan.checks import quantity, whole_number
from sparsechan.waveform.constellation import checked_constellation
from sparsechan.waveform.covers import disjoint_pilots, find_covers
from sparsechan.waveform.drawing import GridPicture
from sparsechan.waveform.window import DelayWindow, effective_step

if TYPE_CHECKING:
    from matplotlib.figure import Figure

MIN_FFT_LEN = 8
MAX_FFT_LEN = 65536
MAX_SYMBOLS = 16384
MAX_TRANSMITTERS = 64
MAX_CELLS = 1 << 25
MAX_SILENCE = 1 << 20  # Samples after one symbol. A search holds two frames in memory, so gaps beyond this are bursts.

# The default window opens this share of the prefix early, for paths that arrive before the one that sets the timing.
EARLY_SHARE = 0.25
DEFAULT_LOOKAHEAD = 15
MAX_BLOCK_BATCH = 56  # Symbols. By default a batch is one precoding block, whose pilots all serve it, up to four slots.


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


def _checked_block(block: Any) -> tuple[int, int]:
    if not isinstance(block, tuple | list | np.ndarray) or len(block) != 2:
        raise ValueError(f"precoding_block must be (symbols, subcarriers), not {reprlib.repr(block)}")
    return (
        whole_number("the symbols of a precoding block", block[0], 1, MAX_SYMBOLS),
        whole_number("the subcarriers of a precoding block", block[1], 1, MAX_FFT_LEN),
    )


def _frozen(array: Any) -> Any:
    array.setflags(write=False)
    return array


class Waveform:
    """One frame of an OFDM signal. Treat it as read-only. `load_waveform` makes one from a preset or a YAML file.

    pilots[tx, symbol, fft_len]  what each transmit antenna sends as a pilot, zero elsewhere; DC is at fft_len // 2.
                      Antennas may share resource elements, with orthogonal cover codes
    sample_rate       in hertz
    prefixes          the cyclic prefix in samples: one number, or a list that repeats over the frame's symbols
    silences          the samples of silence after each symbol, given in the same way
    carriers          the used subcarriers, signed, with DC at 0
    data[symbol, fft_len]  the resource elements with data; by default the used ones without a pilot or training
    training_symbols  how many symbols at the start of the frame carry no data; or a list of such symbols, anywhere
    precoding_block   (symbols, used subcarriers) after which the precoder may change; the antennas are then layers
    beams[symbol]     the number of each symbol's beam, if beams take turns; each has a channel of its own
    delay_window      where paths may lie, in seconds; by default the prefix, or as much of it as the pilots resolve
    constellation     of the data, if known: bpsk, qpsk, 16qam, 64qam or 256qam, of unit mean power; or its points
    diversity         whether the antennas send one Alamouti-coded stream rather than a stream each
    burst             whether frames come singly, with gaps; the symbols after the training then repeat to any length
    lookahead         how many later symbols the tracker may wait for by default
    standard          the preset whose synchroniser and decoder apply, or "generic"
    optional_pilots   by name, groups of symbols whose pilots the transmitter may leave out, all of a group at once
    neighbours        makes, for this waveform, the standard's search for transmitters whose frames line up with it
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
        training_symbols: int | Sequence[int] = 0,
        silences: ArrayLike = 0,
        precoding_block: tuple[int, int] | None = None,
        delay_window: tuple[float, float] | None = None,
        constellation: str | ArrayLike | None = None,
        diversity: bool = False,
        burst: bool = False,
        lookahead: int | None = None,
        standard: str = "generic",
        parameters: Mapping[str, Any] | None = None,
        beams: ArrayLike | None = None,
        optional_pilots: Mapping[str, Sequence[int]] | None = None,
        neighbours: Callable[["Waveform"], Any] | None = None,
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
        self.constellation = None if constellation is None else checked_constellation(constellation)
        training = self._checked_training(training_symbols)
        self.training_symbols = int(np.argmin(np.r_[training, False]))
        self.precoding_block = None if precoding_block is None else _checked_block(precoding_block)
        batch = min(self.precoding_block[0], MAX_BLOCK_BATCH) if self.precoding_block else DEFAULT_LOOKAHEAD + 1
        self.lookahead = whole_number(
            "lookahead", min(self.symbols, batch) - 1 if lookahead is None else lookahead, 0, MAX_SYMBOLS
        )
        self.prefixes: IntArray = _frozen(self._per_symbol("prefix", "prefixes", prefixes, self.fft_len))
        self.silences: IntArray = _frozen(self._per_symbol("silence", "silences", silences, MAX_SILENCE))
        self.beams: IntArray | None = None
        if beams is not None:
            self.beams = _frozen(self._per_symbol("beam", "beams", beams, MAX_TRANSMITTERS - 1))
        self._frame_len = int(self.prefixes.sum() + self.silences.sum()) + self.symbols * self.fft_len
        if self._frame_len > 2 * MAX_CELLS:
            raise ValueError(f"a frame of {self._frame_len} samples is over the limit of {2 * MAX_CELLS}")
        self.carriers: IntArray = _frozen(self._checked_carriers(carriers))
        self.pilots: ComplexArray = _frozen(self._checked_pilots(pilots))
        self.data: BoolArray = _frozen(self._checked_data(data, training))
        rows = np.arange(self.symbols)  # No code may span a block's edge, or join what is sent once to what repeats.
        row_blocks = self.symbol_blocks(rows) + (rows >= self._symbols_sent_once)
        self.covers = find_covers(self.pilots, row_blocks, self.subcarrier_blocks)
        self._check_places()
        self.delay_window = self._checked_window(delay_window)
        self.neighbours, self.optional_pilots = neighbours, self._checked_optional(optional_pilots or {})

    @property
    def carrier_spacing(self) -> float:
        """In hertz."""
        return self.sample_rate / self.fft_len

    @property
    def frame_len(self) -> int:
        """In samples."""
        return self._frame_len

    @property
    def columns(self) -> IntArray:
        """Where the used carriers are in a full symbol."""
        return self.carriers + self.fft_len // 2

    @cached_property
    def subcarrier_blocks(self) -> IntArray:
        """The precoding block of each column of a full symbol, or -1 where it is unused."""
        blocks = np.full(self.fft_len, -1)
        blocks[self.columns] = np.arange(len(self.carriers)) // (self.precoding_block or (0, self.fft_len))[1]
        return _frozen(blocks)

    @cached_property
    def pilot_places(self) -> BoolArray:
        """Where each antenna's channel is observed, as [tx, symbol, fft_len]: at its own pilots, and once a code."""
        places = (self.pilots != 0) & (np.count_nonzero(self.pilots, axis=0) == 1)
        for cover in self.covers:
            places[cover.senders[:, None], cover.rows[-1], cover.places] = True
        return _frozen(places)

    @cached_property
    def pilot_beams(self) -> ComplexArray:
        """The pilots, as if from antennas that share no resource element."""
        return _frozen(disjoint_pilots(self.pilots)) if self.covers else self.pilots

    def symbol_blocks(self, indices: ArrayLike) -> IntArray:
        """The precoding block of each of those symbols of a frame."""
        return np.asarray(indices) // self.precoding_block[0] if self.precoding_block else np.zeros_like(indices)

    def beam_of(self, index: int) -> int | None:
        """The beam of that symbol of a frame, if there are beams."""
        return None if self.beams is None else self.beams.item(index if index < self.symbols else self.rows(index))

    def rows(self, indices: ArrayLike) -> IntArray:
        """The rows of the grid that apply to symbols counted from a frame's start, however far past its end."""
        counted = np.asarray(indices)
        once = self._symbols_sent_once
        return np.where(counted < once, counted, once + (counted - once) % (self.symbols - once))

    def symbol_starts(self, indices: ArrayLike) -> IntArray:
        """The samples at which those symbols start, after their prefixes, counted from the frame's first sample."""
        counted, rows, once = np.asarray(indices), self.rows(indices), self._symbols_sent_once
        lengths = self.prefixes + self.fft_len + self.silences
        repeats = (counted - rows) // (self.symbols - once)
        return (np.cumsum(lengths) - lengths + self.prefixes)[rows] + repeats * lengths[once:].sum()

    def symbol_times(self, indices: ArrayLike) -> FloatArray:
        """As `symbol_starts`, in seconds."""
        return self.symbol_starts(indices) / self.sample_rate

    def plot(self) -> "Figure":
        """Draw the grid on a new Matplotlib figure."""
        return GridPicture(self.carriers, self.pilots, self.data, bool(self.covers)).plot(self.name)

    def __str__(self) -> str:
        settings = ", ".join(f"{key}={value!s}" for key, value in self.parameters.items() if np.isscalar(value))
        window, block, prefixes = self.delay_window, self.precoding_block, map(str, np.unique(self.prefixes))
        lines = [
            f"{self.name}" + (f" ({settings})" if settings else ""),
            f"FFT {self.fft_len} at {self.sample_rate / 1e6:g} MS/s; {len(self.carriers)} carriers "
            f"{self.carrier_spacing / 1e3:g} kHz apart; prefix {' or '.join(prefixes)}",
            f"{self.symbols} symbols a frame, {self.training_symbols} of them training; "
            f"{self.transmitters} transmit antenna(s); {np.count_nonzero(self.pilots)} pilots a frame",
            f"delay window {window.start * 1e6:.3g} to {window.stop * 1e6:.3g} µs",
            *(["precoding blocks of {} symbols x {} subcarriers".format(*block)] if block else []),
            *([f"{self.silences.sum()} samples of silence a frame"] if self.silences.any() else []),
        ]
        return "\n  ".join(lines + GridPicture(self.carriers, self.pilots, self.data, bool(self.covers)).lines())

    def __repr__(self) -> str:
        return f"<Waveform {self.name!r}: {self.transmitters} x {self.symbols} symbols x FFT {self.fft_len}>"

    @property
    def _symbols_sent_once(self) -> int:
        return self.training_symbols if self.burst and self.training_symbols < self.symbols else 0

    def _checked_training(self, given: Any) -> BoolArray:
        if np.ndim(given) == 0:
            return np.arange(self.symbols) < whole_number("training_symbols", given, 0, self.symbols)
        listed = [whole_number("each of training_symbols", symbol, 0, self.symbols - 1) for symbol in given]
        return np.isin(np.arange(self.symbols), listed)

    def _checked_optional(self, groups: Mapping[str, Sequence[int]]) -> dict[str, list[int]]:
        if groups and (self.burst or self.covers or self.precoding_block):
            raise ValueError("optional_pilots do not go with bursts, cover codes or precoding blocks")
        name, last = "each symbol of optional_pilots", self.symbols - 1
        return {group: [whole_number(name, row, 0, last) for row in rows] for group, rows in groups.items()}

    def _per_symbol(self, name: str, plural: str, samples: ArrayLike, most: int) -> IntArray:
        cycle = _whole_numbers(f"the {name}", samples)
        if self.symbols % len(cycle):
            raise ValueError(f"a list of {len(cycle)} {plural} does not repeat evenly over {self.symbols} symbols")
        for extreme in (cycle.min(), cycle.max()):
            whole_number(f"a {name}", int(extreme), 0, most)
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
        return grid

    def _check_places(self) -> None:
        self._refuse(self.pilots.any(axis=0) & ~self._used, "holds a pilot but is not among the used carriers")
        for antenna, own in enumerate(self.pilot_places):
            if np.count_nonzero(own.any(axis=0)) < 2:
                raise ValueError(f"transmit antenna {antenna} needs pilots on at least two carriers, or two codes")
        if self.precoding_block:
            blocks = self.symbol_blocks(np.arange(self.symbols)), self.subcarrier_blocks
            heard = np.zeros((self.transmitters, blocks[0].max() + 1, blocks[1].max() + 1), bool)
            senders, *places = np.nonzero(self.pilot_places)
            heard[senders, blocks[0][places[0]], blocks[1][places[1]]] = True
            blind = self.data & ~heard.all(axis=0)[np.ix_(*blocks)]
            self._refuse(blind, "holds data, but its precoding block lacks a pilot of some layer; enlarge the blocks")

    def _checked_data(self, data: ArrayLike | None, training: BoolArray) -> BoolArray:
        free = self._used & ~self.pilots.any(axis=0)
        free[training] = False
        if data is None:
            return free
        cells = np.array(data, dtype=bool, order="C")
        if cells.shape != free.shape:
            raise ValueError(f"data must have the shape [symbol, fft_len] = {free.shape}, not {cells.shape}")
        self._refuse(cells & ~free, "is marked as data but is unused, a pilot or in the training")
        return cells

    def _checked_window(self, window: tuple[float, float] | None) -> DelayWindow:
        # All of an antenna's pilot carriers count together, since staggered combs resolve more than each alone.
        combs = [np.flatnonzero(own.any(axis=0)) for own in self.pilot_places]
        if window is None:
            prefixes = self.prefixes[self.prefixes > 0]
            prefix = (prefixes.min() if len(prefixes) else self.fft_len / 8) / self.sample_rate
            resolved = 1 / (max(map(effective_step, combs)) * self.carrier_spacing)
            span = min(float(prefix), resolved / (1 + 2 * EARLY_SHARE))
            return DelayWindow(-EARLY_SHARE * span, span)
        checked, step = DelayWindow.checked(window), max(int(np.gcd.reduce(np.diff(comb))) for comb in combs)
        resolved = 1 / (step * self.carrier_spacing)  # A user who asks for more than the default may know the channel.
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
