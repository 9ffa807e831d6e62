"""The `mimo-comb` preset: each transmit antenna has its own comb of pilots in every symbol."""

import numpy as np

from sparsechan.checks import whole_number
from sparsechan.waveform.description import Waveform, check_grid_size
from sparsechan.waveform.sequences import pilot_sequence

MAX_TRANSMITTERS = 12
USED_SHARE = 25 / 32  # The rest of the band is left to the radio's filters.
MIN_SPACING = 8


def mimo_comb(
    transmitters: int = 2,
    fft_len: int = 512,
    sample_rate: float = 5e6,
    prefix: int | None = None,
    pilot_spacing: int | None = None,
    symbols: int = 20,
    constellation: str = "qpsk",
) -> Waveform:
    """Frames of one training symbol, which the antennas share out, and then one data stream per antenna.

    By default the prefix is fft_len / 16, and each comb has a pilot every 8 carriers or, with more than four
    antennas, as often as leaves half of the carriers for data.
    """
    transmitters = whole_number("transmitters", transmitters, 1, MAX_TRANSMITTERS)
    shape = _, symbols, fft_len = check_grid_size(transmitters, whole_number("symbols", symbols, 2, 4096), fft_len)
    edge = int(fft_len * USED_SHARE) // 2
    if pilot_spacing is None:
        pilot_spacing = max(MIN_SPACING, 2 * transmitters)
    spacing = whole_number(f"pilot_spacing for {transmitters} antenna(s)", pilot_spacing, transmitters, fft_len)
    if 2 * edge < 3 * spacing:
        raise ValueError(f"an FFT of {fft_len} has no room for combs {spacing} carriers apart; raise fft_len")
    prefix = fft_len // 16 if prefix is None else whole_number("prefix", prefix, 0, fft_len)

    carriers = np.r_[-edge:0, 1 : edge + 1]
    pilots = np.zeros(shape, np.complex64)
    for antenna in range(transmitters):
        values = pilot_sequence(antenna, symbols * len(carriers)).reshape(symbols, -1)
        sent = np.tile((carriers - 1) % spacing == antenna * (spacing // transmitters), (symbols, 1))
        sent[0] = (carriers - 1) % transmitters == antenna
        values[0] *= np.sqrt(transmitters)  # As much power as a data symbol, which all antennas fill.
        pilots[antenna][:, carriers + fft_len // 2] = values * sent
    waveform = Waveform(
        name="mimo-comb", pilots=pilots, sample_rate=sample_rate, prefixes=prefix, carriers=carriers,
        training_symbols=1, constellation=constellation, lookahead=min(symbols, 10) - 1, standard="mimo-comb",
    )  # fmt: skip
    waveform.parameters.update(
        transmitters=transmitters, fft_len=fft_len, sample_rate=waveform.sample_rate, prefix=prefix,
        pilot_spacing=spacing, symbols=symbols, constellation=constellation,
    )  # fmt: skip
    return waveform
