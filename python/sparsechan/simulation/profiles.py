"""The standard power delay profiles."""

import numpy as np

from sparsechan.arrays import FloatArray
from sparsechan.checks import one_of, quantity

# 3GPP TR 38.901 gives delays in units of the delay spread. These are its "nominal" and "long" spreads.
TDL_A_SPREAD_NS = 100
TDL_C_SPREAD_NS = 300

# Delays in nanoseconds, and powers in decibels.
# fmt: off
_TABLES = {
    "flat": ([0], [0]),
    # 3GPP TS 36.104, annex B.2
    "epa": ([0, 30, 70, 90, 110, 190, 410], [0, -1, -2, -3, -8, -17.2, -20.8]),
    "eva": ([0, 30, 150, 310, 370, 710, 1090, 1730, 2510], [0, -1.5, -1.4, -3.6, -0.6, -9.1, -7, -12, -16.9]),
    "etu": ([0, 50, 120, 200, 230, 500, 1600, 2300, 5000], [-1, -1, -1, 0, 0, 0, -3, -5, -7]),
    # 3GPP TR 38.901, tables 7.7.2-1 and 7.7.2-3
    "tdl-a": (
        TDL_A_SPREAD_NS * np.array([
            0, 0.3819, 0.4025, 0.5868, 0.4610, 0.5375, 0.6708, 0.5750, 0.7618, 1.5375, 1.8978, 2.2242, 2.1718, 2.4942,
            2.5119, 3.0582, 4.0810, 4.4579, 4.5695, 4.7966, 5.0066, 5.3043, 9.6586,
        ]),
        [-13.4, 0, -2.2, -4, -6, -8.2, -9.9, -10.5, -7.5, -15.9, -6.6, -16.7, -12.4, -15.2, -10.8, -11.3, -12.7, -16.2,
         -18.3, -18.9, -16.6, -19.9, -29.7],
    ),
    "tdl-c": (
        TDL_C_SPREAD_NS * np.array([
            0, 0.2099, 0.2219, 0.2329, 0.2176, 0.6366, 0.6448, 0.6560, 0.6584, 0.7935, 0.8213, 0.9336, 1.2285, 1.3083,
            2.1704, 2.7105, 4.2589, 4.6003, 5.4902, 5.6077, 6.3065, 6.6374, 7.0427, 8.6523,
        ]),
        [-4.4, -1.2, -3.5, -5.2, -2.5, 0, -2.2, -3.9, -7.4, -7.1, -10.7, -11.1, -5.1, -6.8, -8.7, -13.2, -13.9, -13.9,
         -15.8, -17.1, -16, -15.7, -21.6, -22.8],
    ),
    # COST 207, typical urban
    "tu6": ([0, 200, 500, 1600, 2300, 5000], [-3, 0, -2, -6, -8, -10]),
    # ITU-R M.1225
    "vehicular-b": ([0, 300, 8900, 12900, 17100, 20000], [-2.5, 0, -12.8, -10, -25.2, -16]),
    # Two equally strong transmitters of a single-frequency network, near the two ends of LTE's prefix.
    "sfn": ([0, 4000], [0, 0]),
}
# fmt: on

PROFILES = tuple(_TABLES)


def rms_spread(delays: FloatArray, powers: FloatArray) -> float:
    """The root mean square width of a profile, in the delays' unit."""
    return float(np.sqrt(np.average((delays - np.average(delays, weights=powers)) ** 2, weights=powers)))


def delay_profile(name: str, delay_spread: float | None = None) -> tuple[FloatArray, FloatArray]:
    """Return a profile's delays in seconds and its powers, which sum to one.

    `delay_spread` stretches the delays to that root mean square width, in seconds.
    """
    delays_ns, powers_db = _TABLES[one_of("delay profile", name.lower() if isinstance(name, str) else name, PROFILES)]
    delays, powers = 1e-9 * np.array(delays_ns), 10 ** (np.array(powers_db) / 10)
    if delay_spread is not None:
        spread = quantity("delay_spread", delay_spread, "s")
        if spread <= 0 or len(delays) == 1:
            raise ValueError(
                f"{name} cannot be stretched to {spread:g} s; that takes several paths and a spread above 0"
            )
        delays *= spread / rms_spread(delays, powers)
    return delays, powers / powers.sum()
