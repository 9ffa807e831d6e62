"""A waveform's grid as text and as a plot."""

from typing import TYPE_CHECKING

import numpy as np

from sparsechan.arrays import IntArray

if TYPE_CHECKING:
    from matplotlib.figure import Figure

    from sparsechan.waveform.description import Waveform

TEXT_SYMBOLS, TEXT_CARRIERS = 14, 72
PLOT_SYMBOLS, PLOT_CARRIERS = 28, 96
EMPTY, DATA, FIRST_PILOT = 0, 1, 2


def _cell_kinds(waveform: "Waveform", symbols: int, carriers: int) -> tuple[IntArray, IntArray]:
    """The subcarriers at the middle of the band, and what each resource element [symbol, carrier] holds there."""
    band = np.arange(waveform.carriers[0], waveform.carriers[-1] + 1)
    shown = band[max(0, (len(band) - carriers) // 2) :][:carriers]
    columns = shown + waveform.fft_len // 2
    pilots = waveform.pilots[:, :symbols, columns] != 0
    others = np.where(waveform.data[:symbols, columns], DATA, EMPTY)
    senders = np.where(pilots.sum(axis=0) > 1, waveform.transmitters, pilots.argmax(axis=0))  # The last kind is shared.
    return shown, np.where(pilots.any(axis=0), FIRST_PILOT + senders, others)


def describe(waveform: "Waveform") -> str:
    """The main figures, and the first symbols at the middle of the band."""
    shown, kinds = _cell_kinds(waveform, TEXT_SYMBOLS, TEXT_CARRIERS)
    digits = "0123456789abcdefghijklmnopqrstuvwxyz".ljust(waveform.transmitters, "+")[: waveform.transmitters]
    marks, shared = np.array(list(f" .{digits}*")), ", a star is shared by cover codes" * bool(waveform.covers)
    settings = ", ".join(f"{key}={value!s}" for key, value in waveform.parameters.items() if np.isscalar(value))
    window, block = waveform.delay_window, waveform.precoding_block
    lines = [
        f"{waveform.name}" + (f" ({settings})" if settings else ""),
        f"  FFT {waveform.fft_len} at {waveform.sample_rate / 1e6:g} MS/s; {len(waveform.carriers)} carriers "
        f"{waveform.carrier_spacing / 1e3:g} kHz apart; prefix {' or '.join(map(str, np.unique(waveform.prefixes)))}",
        f"  {waveform.symbols} symbols a frame, {waveform.training_symbols} of them training; "
        f"{waveform.transmitters} transmit antenna(s); {np.count_nonzero(waveform.pilots)} pilots a frame",
        f"  delay window {window.start * 1e6:.3g} to {window.stop * 1e6:.3g} µs",
        *(["  precoding blocks of {} symbols x {} subcarriers".format(*block)] if block else []),
        *([f"  {waveform.silences.sum()} samples of silence a frame"] if waveform.silences.any() else []),
        f"  carriers {shown[0]} to {shown[-1]}; a digit is that antenna's pilot{shared}, a dot is data",
    ]
    return "\n".join(lines + [f"  {symbol:3} {''.join(row)}" for symbol, row in enumerate(marks[kinds])])


def plot_grid(waveform: "Waveform") -> "Figure":
    """The first symbols at the middle of the band, with one colour per transmit antenna's pilots."""
    from matplotlib import colormaps
    from matplotlib.colors import ListedColormap
    from matplotlib.figure import Figure
    from matplotlib.patches import Patch

    shown, kinds = _cell_kinds(waveform, PLOT_SYMBOLS, PLOT_CARRIERS)
    count = waveform.transmitters
    pilots = colormaps["tab10"](range(count)) if count <= 7 else colormaps["turbo"](np.linspace(0, 1, count))
    colours = ["white", "0.85", *pilots, *["0.2"] * bool(waveform.covers)]
    figure = Figure(figsize=(10, 4), constrained_layout=True)
    axes = figure.subplots()
    axes.pcolormesh(
        np.append(shown, shown[-1] + 1) - 0.5, np.arange(len(kinds) + 1) - 0.5, kinds, cmap=ListedColormap(colours),
        vmin=-0.5, vmax=len(colours) - 0.5, edgecolors="white", linewidth=0.3,
    )  # fmt: skip
    axes.invert_yaxis()
    axes.set(xlabel="carrier", ylabel="symbol", title=waveform.name.replace("$", r"\$"))
    labels = ["data", *(f"pilot, antenna {antenna}" for antenna in range(count))]
    labels += ["pilot, shared"] * bool(waveform.covers)
    handles = [Patch(color=colour, label=label) for colour, label in zip(colours[1:], labels, strict=True)]
    axes.legend(handles=handles, loc="upper left", bbox_to_anchor=(1, 1), frameon=False, ncol=1 + count // 16)
    return figure
