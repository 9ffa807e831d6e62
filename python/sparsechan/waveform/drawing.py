"""A waveform's grid as text and as a plot."""

from dataclasses import dataclass
from typing import TYPE_CHECKING

import numpy as np

from sparsechan.arrays import BoolArray, ComplexArray, IntArray

if TYPE_CHECKING:
    from matplotlib.figure import Figure

TEXT_SYMBOLS, TEXT_CARRIERS = 14, 72
PLOT_SYMBOLS, PLOT_CARRIERS = 28, 96
EMPTY, DATA, FIRST_PILOT = 0, 1, 2


@dataclass(frozen=True)
class GridPicture:
    """The first symbols at the middle of the band. The arrays are a Waveform's; `shared` says it has cover codes."""

    carriers: IntArray
    pilots: ComplexArray
    data: BoolArray
    shared: bool

    def lines(self) -> list[str]:
        (shown, kinds), count = self._kinds(TEXT_SYMBOLS, TEXT_CARRIERS), len(self.pilots)
        digits = "0123456789abcdefghijklmnopqrstuvwxyz".ljust(count, "+")[:count]
        marks, shared = np.array(list(f" .{digits}*")), ", a star is shared by cover codes" * self.shared
        legend = f"carriers {shown[0]} to {shown[-1]}; a digit is that antenna's pilot{shared}, a dot is data"
        return [legend, *(f"{symbol:3} {''.join(row)}" for symbol, row in enumerate(marks[kinds]))]

    def plot(self, title: str) -> "Figure":
        """With one colour per transmit antenna's pilots."""
        from matplotlib import colormaps
        from matplotlib.colors import ListedColormap
        from matplotlib.figure import Figure
        from matplotlib.patches import Patch

        (shown, kinds), count = self._kinds(PLOT_SYMBOLS, PLOT_CARRIERS), len(self.pilots)
        pilots = colormaps["tab10"](range(count)) if count <= 7 else colormaps["turbo"](np.linspace(0, 1, count))
        colours = ["white", "0.85", *pilots, *["0.2"] * self.shared]
        figure = Figure(figsize=(10, 4), constrained_layout=True)
        axes = figure.subplots()
        axes.pcolormesh(
            np.append(shown, shown[-1] + 1) - 0.5, np.arange(len(kinds) + 1) - 0.5, kinds, cmap=ListedColormap(colours),
            vmin=-0.5, vmax=len(colours) - 0.5, edgecolors="white", linewidth=0.3,
        )  # fmt: skip
        axes.invert_yaxis()
        axes.set(xlabel="subcarrier", ylabel="symbol", title=title.replace("$", r"\$"))
        labels = ["data", *(f"pilot, antenna {antenna}" for antenna in range(count)), *["pilot, shared"] * self.shared]
        handles = [Patch(color=colour, label=label) for colour, label in zip(colours[1:], labels, strict=True)]
        axes.legend(handles=handles, loc="upper left", bbox_to_anchor=(1, 1), frameon=False, ncol=1 + count // 16)
        return figure

    def _kinds(self, symbols: int, carriers: int) -> tuple[IntArray, IntArray]:
        """The subcarriers that are shown, and what each resource element [symbol, subcarrier] holds there."""
        band = np.arange(self.carriers[0], self.carriers[-1] + 1)
        shown = band[max(0, (len(band) - carriers) // 2) :][:carriers]
        columns = shown + self.data.shape[1] // 2
        pilots = self.pilots[:, :symbols, columns] != 0
        others = np.where(self.data[:symbols, columns], DATA, EMPTY)
        senders = np.where(pilots.sum(axis=0) > 1, len(pilots), pilots.argmax(axis=0))  # The last kind is shared.
        return shown, np.where(pilots.any(axis=0), FIRST_PILOT + senders, others)
