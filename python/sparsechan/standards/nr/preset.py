"""The `nr` preset: the synchronisation signal blocks of one cell."""

from typing import Any

import numpy as np

from sparsechan.arrays import ComplexArray
from sparsechan.checks import quantity, whole_number
from sparsechan.standards.nr import block
from sparsechan.standards.nr.broadcast import Mib, broadcast_channel
from sparsechan.standards.nr.numerology import FRAME_S, PREFIX_SHARE, checked_fft_len, checked_spacing, in_seconds
from sparsechan.waveform import Waveform

USUAL_SPACING_HZ, BLOCK_FFT_LEN = 30e3, 256
DELAY_WINDOW = (-0.7, 1.5)  # In prefixes, from the mean delay. The DM-RS resolve 3.6.
SENT_PERIOD = 2  # Frames: the 20 ms that a phone assumes.


def nr(
    cell_id: int | None = None,
    carrier_spacing: float | None = None,
    ssb_offset: float | None = None,
    beams: int | list[int] | None = None,
    max_cfo: float | None = None,
    delay_window: tuple[float, float] | None = None,
    fft_len: int | None = None,
    sample_rate: float | None = None,
) -> Waveform:
    """An NR cell's synchronisation signal blocks. The synchroniser searches all of its input for what is left open.

    `carrier_spacing` is 15 or 30 kHz. `ssb_offset` is the block's centre, in hertz above the input's, and it is looked
    for within `max_cfo` of there. `beams` are the indices of the blocks to receive or send.
    The grid is centred on the block, and is `fft_len` wide, whatever the input's rate. `sample_rate` sets that width
    too, for a transmitter. It holds one frame's twelve kinds of block, and each block comes as a burst of its own.
    """
    settings: dict[str, Any] = {
        "cell_id": None if cell_id is None else whole_number("cell_id", cell_id, 0, block.SECTORS * block.GROUPS - 1),
        "carrier_spacing": None if carrier_spacing is None else checked_spacing(carrier_spacing),
        "ssb_offset": None if ssb_offset is None else quantity("ssb_offset", ssb_offset, "Hz"),
    }
    spacing, cell = settings["carrier_spacing"] or USUAL_SPACING_HZ, settings["cell_id"] or 0
    settings["fft_len"] = size = checked_fft_len(fft_len, sample_rate, spacing, BLOCK_FFT_LEN) or BLOCK_FFT_LEN
    if beams is not None:
        settings["beams"] = _checked_beams(beams)
    if max_cfo is not None:
        settings["max_cfo"] = quantity("max_cfo", max_cfo, "Hz")
        if ssb_offset is None:
            raise ValueError("max_cfo counts from ssb_offset; give that too, or neither to search the whole band")
        if settings["max_cfo"] < 0:
            raise ValueError(f"max_cfo must be 0 or more hertz, not {max_cfo}")

    rate, prefix = size * spacing, round(PREFIX_SHARE * size)
    starts = block.kind_times(spacing) * rate
    silences = np.zeros((block.KINDS, block.SYMBOLS), int)
    silences[:, -1] = np.rint(np.diff(starts, append=starts[0] + FRAME_S * rate)) - block.SYMBOLS * (size + prefix)
    waveform = Waveform(
        name="nr", standard="nr", sample_rate=rate, prefixes=prefix, silences=silences.ravel(), burst=True,
        pilots=block.centred(block.pilots(cell), size).reshape(1, -1, size), constellation="qpsk",
        data=np.tile(block.centred(block.broadcast_elements(cell)[0], size), (block.KINDS, 1)),
        carriers=np.arange(block.SUBCARRIERS) - block.SUBCARRIERS // 2,
        precoding_block=(block.SYMBOLS, block.SUBCARRIERS), parameters=settings,
        beams=(np.arange(block.KINDS) % block.BEAMS).repeat(block.SYMBOLS),
        delay_window=in_seconds(DELAY_WINDOW, spacing) if delay_window is None else delay_window,
    )  # fmt: skip
    if delay_window is not None:
        waveform.parameters["delay_window"] = list(waveform.delay_window)
    return waveform


def frame_grid(waveform: Waveform, number: int, rng: np.random.Generator) -> ComplexArray:
    """Return grid[1, symbol, fft_len] of that frame. Every other one holds the blocks, by default the first four."""
    settings, spacing = waveform.parameters, waveform.carrier_spacing
    shift, room = (settings["ssb_offset"] or 0) / spacing, (waveform.fft_len - block.SUBCARRIERS) // 2
    if shift != round(shift) or abs(shift) > room:
        raise ValueError(
            f"to be sent, ssb_offset must be a multiple of {spacing / 1e3:g} kHz within {room * spacing / 1e3:g} kHz, "
            f"not {settings['ssb_offset']:g} Hz; a higher sample_rate makes more room"
        )
    grid = np.zeros((block.KINDS, block.SYMBOLS, block.SUBCARRIERS), np.complex64)
    for index in () if number % SENT_PERIOD else settings.get("beams", range(block.FEW_BEAMS)):
        grid[index] = block_grid(settings["cell_id"] or 0, index, Mib.of(number, spacing))
    return np.roll(block.centred(grid, waveform.fft_len).reshape(1, -1, waveform.fft_len), round(shift), axis=2)


def block_grid(cell_id: int, kind: int, mib: Mib) -> ComplexArray:
    """Return all that a block holds, as [symbol, subcarrier]."""
    grid = block.pilots(cell_id)[kind].copy()
    grid[block.PSS_ROW, block.SYNC] = block.pss()[cell_id % block.SECTORS]
    grid[block.broadcast_elements(cell_id)[0]] = broadcast_channel(cell_id).encode(mib, kind)
    return grid


def _checked_beams(beams: Any) -> list[int]:
    listed = list(beams) if isinstance(beams, list | tuple | range | np.ndarray) else [beams]
    if not listed:
        raise ValueError("beams must name at least one block, such as [0, 2]")
    return sorted({whole_number("each of beams", index, 0, block.BEAMS - 1) for index in listed})
