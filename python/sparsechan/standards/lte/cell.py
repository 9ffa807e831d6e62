"""Where things are in a cell's downlink frame (TS 36.211, 4, 6.6.4, 6.10.1 and 6.11)."""

from dataclasses import dataclass, fields

import numpy as np

from sparsechan.arrays import BoolArray, ComplexArray, IntArray
from sparsechan.coding.scrambling import gold, qpsk
from sparsechan.waveform import Waveform

CARRIER_SPACING = 15e3
BASE_FFT_LEN = 128
BASE_RATE = BASE_FFT_LEN * CARRIER_SPACING
BANDWIDTHS = (6, 15, 25, 50, 75, 100)
PORTS = (1, 2, 4)
DUPLEX_MODES = ("FDD", "TDD")
SLOT_PREFIXES = {"normal": (10, 9, 9, 9, 9, 9, 9), "extended": (32,) * 6}  # In samples at the base rate.
SLOTS = 20
CENTRAL_PRB = 6  # These hold the synchronisation signals and the broadcast channel.
SEQUENCE_PRB = 110  # The reference signal is the centre of a sequence this wide.

# Downlink, special and uplink subframes, and the lengths that the downlink part of a special one may have.
TDD_CONFIGS = ("DSUUUDSUUU", "DSUUDDSUUD", "DSUDDDSUDD", "DSUUUDDDDD", "DSUUDDDDDD", "DSUDDDDDDD", "DSUUUDSUUD")
DWPTS_LENGTHS = {"normal": (3, 6, 9, 10, 11, 12), "extended": (3, 5, 8, 9, 10)}
MBSFN_SUBFRAMES = {"FDD": (1, 2, 3, 6, 7, 8), "TDD": (3, 4, 7, 8, 9)}
MBSFN_CONTROL_SYMBOLS = 2  # Only these keep their reference signals.


def central_carriers(prb: int) -> IntArray:
    """The subcarriers of that many resource blocks round DC."""
    return np.r_[-6 * prb : 0, 1 : 6 * prb + 1]


@dataclass(frozen=True)
class Cell:
    """One cell. The defaults stand in for whatever a waveform leaves to the search."""

    cell_id: int = 0
    prb: int = 100
    ports: int = 2
    duplex: str = "FDD"
    prefix: str = "normal"
    tdd_config: int = 1
    dwpts: int = 9

    @classmethod
    def of(cls, waveform: Waveform) -> "Cell":
        """The cell whose grid an `lte` waveform has."""
        given = {field.name: waveform.parameters.get(field.name) for field in fields(cls)}
        return cls(**{name: value for name, value in given.items() if value is not None})

    @property
    def slot_symbols(self) -> int:
        return len(SLOT_PREFIXES[self.prefix])

    @property
    def symbols(self) -> int:
        return SLOTS * self.slot_symbols

    @property
    def pss_rows(self) -> IntArray:
        """The symbol of the primary synchronisation signal in each half frame."""
        row = self.slot_symbols - 1 if self.duplex == "FDD" else 2 * self.slot_symbols + 2
        return np.array([row, row + self.symbols // 2])

    @property
    def sss_rows(self) -> IntArray:
        return self.pss_rows - (1 if self.duplex == "FDD" else 3)

    @property
    def pbch_rows(self) -> IntArray:
        return self.slot_symbols + np.arange(4)

    def downlink(self) -> BoolArray:
        """Which of the frame's symbols the cell sends."""
        lengths = {"D": 2 * self.slot_symbols, "S": self.dwpts, "U": 0}
        kinds = TDD_CONFIGS[self.tdd_config] if self.duplex == "TDD" else "D" * (SLOTS // 2)
        return np.concatenate([np.arange(lengths["D"]) < lengths[kind] for kind in kinds])

    def mbsfn_regions(self) -> dict[str, range]:
        """The symbols after the control region of each subframe that the cell may give to broadcast services."""
        length, downlink = 2 * self.slot_symbols, self.downlink()
        subframes = [number for number in MBSFN_SUBFRAMES[self.duplex] if downlink[number * length]]
        return {f"MBSFN subframe {n}": range(n * length + MBSFN_CONTROL_SYMBOLS, (n + 1) * length) for n in subframes}

    def reference_signals(self, prb: int, ports: int) -> ComplexArray:
        """Return crs[port, symbol, subcarrier] on `central_carriers(prb)`, as if every subframe were downlink."""
        grid = np.zeros((ports, SLOTS, self.slot_symbols, 12 * prb), np.complex64)
        slots, late = np.arange(SLOTS), self.slot_symbols - 3
        places: list[dict[int, int | IntArray]] = [{0: 0, late: 3}, {0: 3, late: 0}, {1: 3 * slots}, {1: 3 + 3 * slots}]
        for port in range(ports):
            for symbol, shift in places[port].items():
                seeds = 1024 * (7 * (slots + 1) + symbol + 1) * (2 * self.cell_id + 1) + 2 * self.cell_id
                values = qpsk(gold(seeds + (self.prefix == "normal"), 4 * SEQUENCE_PRB))
                columns = 6 * np.arange(2 * prb) + np.reshape((shift + self.cell_id) % 6, (-1, 1))
                grid[port, slots[:, None], symbol, columns] = values[:, SEQUENCE_PRB - prb : SEQUENCE_PRB + prb]
        return grid.reshape(ports, self.symbols, -1)

    def pbch_elements(self) -> BoolArray:
        """The broadcast channel's elements[pbch row, central subcarrier], which leave room for four ports' pilots."""
        return ~self.reference_signals(CENTRAL_PRB, 4)[:, self.pbch_rows].any(axis=0)
