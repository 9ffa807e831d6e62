import numpy as np

from sparsechan.simulation.impairments import complex_noise
from sparsechan.standards.lte.broadcast import BroadcastChannel, Mib
from sparsechan.standards.lte.cell import Cell


def test_the_list_loses_fewer_mibs_than_the_likeliest_word_does_with_half_a_decibel_more():
    channel, rng = BroadcastChannel(Cell(397)), np.random.default_rng(0)
    plain = listed = 0
    for number in range(300):
        mib = Mib.of(100, number)
        sent, noise = channel.encode(mib), complex_noise(rng, (240,), 1.0)
        better, worse = (channel.soft_bits(sent + noise * 10 ** (-snr / 20), np.ones(1)) for snr in (-8.0, -8.5))
        plain += channel.decode(better) != mib
        found = channel.decode(worse) or channel.decode_further(worse)
        assert found in (mib, None)
        listed += found is None
    assert listed < plain


def test_silence_is_no_mib():
    channel = BroadcastChannel(Cell(prb=6, ports=1))
    assert channel.decode_further(channel.soft_bits(np.zeros(240, np.complex64), np.ones(1))) is None
