"""What the papers' experiments share."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np
from matplotlib.figure import Figure
from numpy.typing import ArrayLike

from sparsechan.arrays import ComplexArray


@dataclass(frozen=True)
class Claim:
    """What a paper says, what was measured, and whether that bears it out."""

    says: str
    measured: str
    holds: bool


@dataclass(frozen=True)
class Panel:
    """One plot of `curves` against `x`."""

    title: str
    x_label: str
    y_label: str
    x: ArrayLike
    curves: Mapping[str, ArrayLike]
    axes: Mapping[str, Any] = field(default_factory=dict)


@dataclass(frozen=True)
class Outcome:
    """An experiment's claims by name, and its plots."""

    claims: dict[str, Claim]
    panels: list[Panel]


def gaussian(rng: np.random.Generator, *shape: int) -> ComplexArray:
    return rng.standard_normal((*shape, 2)).view(complex)[..., 0] / np.sqrt(2)


def decibels(power: ArrayLike) -> Any:
    return 10 * np.log10(np.maximum(power, 1e-30))


def mean_square(values: ComplexArray) -> float:
    return float(np.mean(abs(values) ** 2, dtype=float))


def listed(values: ArrayLike, form: str = ".1f") -> str:
    return ", ".join(format(value, form) for value in np.ravel(values))


def draw(panels: Sequence[Panel]) -> Figure:
    """Lay the panels out in rows of three. `auto` is always the heavy black line."""
    columns = 2 if len(panels) == 4 else min(len(panels), 3)
    rows = -(-len(panels) // columns)
    figure = Figure(figsize=(4.6 * columns, 3.6 * rows), constrained_layout=True)
    for number, panel in enumerate(panels, 1):
        axes = figure.add_subplot(rows, columns, number, title=panel.title, xlabel=panel.x_label, ylabel=panel.y_label)
        for name, curve in panel.curves.items():
            values = np.asarray(curve, float)
            style: dict[str, Any] = {"color": "black", "linewidth": 2} if name.startswith("auto") else {}
            if panel.axes.get("yscale") == "log":
                values = np.where(values > 0, values, np.nan)
            line = "--" if name.endswith(("band", "bound", "perfect")) else "-"
            axes.plot(panel.x, values, line, label=name, marker="." if len(values) < 30 else None, **style)
        axes.set(**panel.axes)
        axes.grid(alpha=0.3)
        axes.legend(fontsize=8)
    return figure
