"""The training, pilots and carriers of 802.11's OFDM physical layer."""

from typing import Any

import numpy as np

from sparsechan.checks import quantity
from sparsechan.waveform import Waveform

FFT_LEN, PREFIX, MIDDLE = 64, 16, 32
BANDWIDTHS = (20e6, 10e6, 5e6)
SHORT_SYMBOLS, TRAINING_SYMBOLS = 2, 4
PILOT_CARRIERS = np.array([-21, -7, 7, 21])
CARRIERS = np.r_[-26:0, 1:27]
DATA_CARRIERS = np.setdiff1d(CARRIERS, PILOT_CARRIERS)

_SHORT_SIGNS = "+-+--+" + "--++++"  # On every fourth carrier.
_LONG_SIGNS = "++--++-+-++++++--++-+-++++" + "+--++-+-+-----++--+-+-++++"


def _scrambler_cycle() -> list[int]:
    bits = [1] * 7
    for _ in range(127):
        bits.append(bits[-7] ^ bits[-4])
    return bits[7:]


# x^7 + x^4 + 1 from the state of all ones. It also sets the pilots' sign in each symbol after the training.
SCRAMBLER = np.array(_scrambler_cycle(), np.uint8)
PILOT_VALUES = np.outer(1 - 2.0 * SCRAMBLER, [1, 1, 1, -1])


def wifi(*, bandwidth: float = 20e6) -> Waveform:
    """802.11a/g. A `bandwidth` of 10 or 5 MHz is the same signal on a slower clock, as in 802.11p."""
    rate = quantity("bandwidth", bandwidth, "Hz")
    if rate not in BANDWIDTHS:
        raise ValueError(f"bandwidth must be 20, 10 or 5 MHz, not {rate:g} Hz")
    short, long = (np.array([1 if sign == "+" else -1 for sign in signs]) for signs in (_SHORT_SIGNS, _LONG_SIGNS))
    pilots = np.zeros((1, TRAINING_SYMBOLS + len(PILOT_VALUES), FFT_LEN), complex)
    pilots[0, :SHORT_SYMBOLS, MIDDLE + CARRIERS[CARRIERS % 4 == 0]] = short[:, None] * (1 + 1j) * (13 / 6) ** 0.5
    pilots[0, SHORT_SYMBOLS:TRAINING_SYMBOLS, MIDDLE + CARRIERS] = long[:, None]
    pilots[0, TRAINING_SYMBOLS:, MIDDLE + PILOT_CARRIERS] = PILOT_VALUES.T
    return Waveform(
        name="wifi", standard="wifi", parameters={"bandwidth": rate}, sample_rate=rate, carriers=CARRIERS,
        prefixes=[PREFIX, PREFIX, 2 * PREFIX, 0] + [PREFIX] * len(PILOT_VALUES), training_symbols=TRAINING_SYMBOLS,
        pilots=pilots, burst=True, delay_window=(-PREFIX / 2 / rate, PREFIX / rate),
    )  # fmt: skip


def rate_settings(sample_rate: float, chosen: dict[str, Any]) -> dict[str, Any]:
    """The widest channel whose carriers fit in a recording."""
    fitting = [each for each in BANDWIDTHS if each * (len(CARRIERS) + 1) / FFT_LEN <= sample_rate]
    return {"bandwidth": max(fitting, default=BANDWIDTHS[0]), **chosen}
