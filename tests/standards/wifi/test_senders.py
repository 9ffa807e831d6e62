import numpy as np
import pytest

from benchmarks.stock.wifi_air import passed, receive, two_senders
from sparsechan import Receiver, load_waveform
from sparsechan.coding.crc import with_crc32
from sparsechan.standards.wifi.mac import sender

WAVEFORM = load_waveform("wifi", format="ht")


@pytest.mark.parametrize(
    ("start", "address"),
    [
        ("8000 0000 ffffffffffff 0a0b0c0d0e0f 111111111111 0000", "0a:0b:0c:0d:0e:0f"),  # A beacon.
        ("8842 0000 222222222222 0a0b0c0d0e0f 111111111111 0000", "0a:0b:0c:0d:0e:0f"),  # QoS data, relayed.
        ("b400 0000 222222222222 0b0b0c0d0e0f", "0a:0b:0c:0d:0e:0f"),  # An RTS that signals its bandwidth.
        ("d400 0000 222222222222", None),  # An ACK.
        ("7400 0000 222222222222 d400 00000000", None),  # A wrapped one.
        ("0900 0000 222222222222 0a0b0c0d0e0f 111111111111 0000", None),  # Another version of the protocol.
    ],
)
def test_the_sender_is_the_transmitter_where_a_frame_names_one(start, address):
    assert sender(with_crc32(bytes.fromhex(start))) == address


def test_a_senders_prior_gains_beside_another_sender_and_costs_nothing_when_both_move():
    samples, errors = two_senders(80, 15, swapped_from=64)
    own = errors(bursts := receive(samples))
    assert len(passed(bursts)) == 80
    reported = [burst.channel.error_variance()[..., WAVEFORM.columns].mean() for burst in bursts[32:64]]
    assert 10 * np.log10(np.mean(reported) / own[32:64].mean()) == pytest.approx(0, abs=3)
    common = errors(receive(two_senders(80, 15, swapped_from=64, named=False)[0]))
    assert all(own[first:64:2].mean() < 0.55 * common[first:64:2].mean() for first in (32, 33))
    assert own[64:].mean() < 1.2 * common[64:].mean()


def test_rounding_does_not_choose_the_priors():
    samples, errors = two_senders(48, 15)
    np.testing.assert_allclose(errors(receive(samples * 1.001)), errors(receive(samples)), rtol=0.003)


def test_each_sender_has_its_own_paths():
    bursts = receive(two_senders(8, 25)[0])
    spreads = np.reshape([burst.channel.statistics.delay_spread for burst in bursts], (-1, 2))
    assert spreads[:, 0].max() < 40e-9 < 90e-9 < spreads[:, 1].min()


def test_the_priors_do_not_depend_on_how_the_stream_is_cut():
    samples, receiver = two_senders(40, 15)[0], Receiver(WAVEFORM, 1)
    chunks = [burst for chunk in np.array_split(samples, 23, axis=1) for burst in receiver.push(chunk)]
    for whole, cut in zip(receive(samples), chunks + receiver.flush(), strict=True):
        assert whole.frames == cut.frames
        np.testing.assert_array_equal(whole.cells, cut.cells)
