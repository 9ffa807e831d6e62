"""`nr-pdsch`: its grids against py3gpp's and the standard's tables, its estimates, and the whole chain."""

import numpy as np
import pytest

from benchmarks.nr.shared_channel import errors
from sparsechan import Receiver, load_waveform
from sparsechan.simulation.fading import FadingChannel
from sparsechan.simulation.impairments import Impairments
from sparsechan.simulation.transmitter import Transmitter


def pdsch(**chosen):
    return load_waveform("nr-pdsch", **{"prb": 24} | chosen)


def slot_of(grid, waveform, slot=0):
    """[..., symbol, subcarrier] of the whole carrier."""
    middle, half = waveform.fft_len // 2, 6 * waveform.parameters["prb"]
    return grid[..., 14 * slot : 14 * slot + 14, middle - half : middle + half]


@pytest.mark.parametrize(
    ("dmrs_type", "position", "additional", "end", "slot", "identity"),
    [(1, 2, 0, 14, 0, 0), (1, 3, 1, 13, 7, 1007), (2, 2, 3, 14, 19, 65535), (2, 3, 2, 10, 3, 77), (1, 2, 3, 12, 11, 5)],
)
def test_the_first_port_is_py3gpps(dmrs_type, position, additional, end, slot, identity):
    py3gpp = pytest.importorskip("py3gpp")
    carrier, config = py3gpp.nrCarrierConfig(NSizeGrid=24, SubcarrierSpacing=30), py3gpp.nrPDSCHConfig()
    carrier.NSlot, config.NSizeBWP, config.NStartBWP, config.PRBSet = slot, 24, 0, list(range(5, 18))
    config.SymbolAllocation, config.DMRS.DMRSConfigurationType, config.DMRS.NIDNSCID = [0, end], dmrs_type, identity
    config.DMRS.DMRSTypeAPosition, config.DMRS.DMRSAdditionalPosition = position, additional
    expected = np.zeros(14 * 288, complex)
    expected[py3gpp.nrPDSCHDMRSIndices(carrier, config)] = py3gpp.nrPDSCHDMRS(config, carrier)
    waveform = pdsch(
        prb_set="5-17", symbols=[0, end], dmrs_type=dmrs_type, dmrs_position=position, additional_positions=additional,
        scrambling_id=identity, dmrs_boost_db=0, cdm_groups=dmrs_type + 1,
    )  # fmt: skip
    np.testing.assert_allclose(slot_of(waveform.pilots[0], waveform, slot).ravel(), expected, atol=1e-6)
    data = np.flatnonzero(slot_of(waveform.data, waveform, slot))
    np.testing.assert_array_equal(data, py3gpp.nrPDSCHIndices(carrier, config))


# Tables 7.4.1.1.2-1 and -2, which py3gpp lacks: the shift, and the second sign across subcarriers and symbols.
PORTS = {
    1: [(0, 1, 1), (0, -1, 1), (1, 1, 1), (1, -1, 1), (0, 1, -1), (0, -1, -1), (1, 1, -1), (1, -1, -1)],
    2: [(shift, across, late) for late in (1, -1) for shift in (0, 2, 4) for across in (1, -1)],
}


@pytest.mark.parametrize(("dmrs_type", "port"), [(kind, port) for kind in PORTS for port in range(len(PORTS[kind]))])
def test_each_port_has_the_standards_places_and_signs(dmrs_type, port):
    py3gpp = pytest.importorskip("py3gpp")
    chosen = {"dmrs_length": 2, "additional_positions": 0, "grid_start": 3, "scrambling_id": 9, "n_scid": 1}
    waveform = pdsch(prb=2, dmrs_type=dmrs_type, ports=[port], slots=1, cdm_groups=dmrs_type + 1, **chosen)
    (shift, across, late), expected = PORTS[dmrs_type][port], np.zeros((14, 60), complex)
    for symbol, sign in ((2, 1), (3, late)):
        values = py3gpp.nrSymbolModulate(py3gpp.nrPRBS(2**17 * (14 + symbol + 1) * 19 + 19, 60), "QPSK")
        for n, k in np.ndindex(15 if dmrs_type == 1 else 10, 2):
            place = 4 * n + 2 * k if dmrs_type == 1 else 6 * n + k
            expected[symbol, place + shift] = np.sqrt(dmrs_type + 1) * sign * across**k * values[2 * n + k]
    np.testing.assert_allclose(slot_of(waveform.pilots[0], waveform, 1), expected[:, 36:], atol=1e-6)


@pytest.mark.parametrize(
    ("chosen", "symbols"),
    [
        ({"symbols": [0, 12]}, [2, 9]),
        ({"symbols": [2, 10], "additional_positions": 2}, [2, 6, 9]),
        ({"symbols": [1, 8], "additional_positions": 3}, [2, 7]),
        ({"symbols": [0, 9], "additional_positions": 0}, [2]),
        ({"symbols": [0, 7]}, [2]),
        ({"dmrs_length": 2}, [2, 3, 10, 11]),
        ({"dmrs_length": 2, "symbols": [0, 12], "dmrs_position": 3}, [3, 4, 8, 9]),
        ({"symbols": [5, 7], "dmrs_symbols": [5, 9]}, [5, 9]),
    ],
)
def test_the_positions_follow_the_allocations_end(chosen, symbols):
    assert np.flatnonzero(pdsch(**chosen).pilots[0, :14].any(axis=1)).tolist() == symbols


def test_precoding_groups_count_from_point_a():
    waveform = pdsch(prg=4, grid_start=1, prb_set=[5, 6, 7, 8, 20])
    groups = slot_of(np.tile(waveform.subcarrier_blocks, (14, 1)), waveform)[0, ::12]
    assert groups[[5, 6, 7, 8, 20]].tolist() == [0, 0, 1, 1, 2]
    assert pdsch(prg="fixed").precoding_block is None


@pytest.mark.parametrize(
    ("chosen", "doppler_hz", "snr_db"),
    [
        ({"prg": 2, "additional_positions": 0}, 10, 0),
        ({"prg": 4, "layers": 4}, 100, 20),
        ({"prg": 4, "layers": 3, "dmrs_type": 2, "additional_positions": 2}, 500, 25),
        ({"layers": 2}, 100, 15),
        ({"layers": 4, "prb": 51}, 100, 30),
        ({"layers": 2, "prb": 51}, 500, 20),
    ],
)
def test_the_estimate_is_within_a_decibel_and_a_half_of_a_wiener_filter(chosen, doppler_hz, snr_db):
    found = errors({"prb": 16} | chosen, doppler_hz, snr_db, slots=8)
    assert found["auto"] < found["wiener"] + 1.5
    assert found["reported"] == pytest.approx(found["auto"], abs=1.5)


@pytest.mark.parametrize(("prb", "snr_db"), [(56, 0), (106, 0), (106, -5)])
def test_paths_too_faint_for_one_slot_are_learned_from_many(prb, snr_db):
    found = errors({"prb": prb}, 100, snr_db, seed=1)
    assert found["auto"] < found["wiener"] + 1.5
    assert found["reported"] == pytest.approx(found["auto"], abs=2)


@pytest.mark.parametrize(
    "chosen",
    [
        {"layers": 2, "prg": 4, "frequency": 3619.2e6},
        {"layers": 4, "dmrs_type": 2, "prb_set": "2-13", "slots": [1, 2, 3, 6, 11, 12, 13, 16], "symbols": [2, 12]},
        {"prg": "fixed", "carrier_spacing": 15e3, "additional_positions": 0, "frequency": 1842.5e6},
    ],
)
def test_a_testbeds_samples_are_synchronised_and_equalized(chosen):
    waveform = pdsch(prb=16, constellation="16qam", **chosen)
    rate, transmitter = waveform.sample_rate, Transmitter(waveform, precode=waveform.precoding_block is not None)
    through = FadingChannel("tdl-c", waveform.transmitters, 6, rate, 10).apply_all(transmitter.samples(3))
    receiver = Receiver(waveform, 6)
    batches = receiver.push(Impairments(6, rate, 1e-3, 2345.0).apply(through)[:, 4321:]) + receiver.flush()
    summary = receiver.summary()
    assert (summary["locks"], summary["frames"]["found"]) == (1, 2)
    assert summary["carrier_offset_hz"] == pytest.approx(2345, abs=30) and summary["evm"] < 0.05
    assert all(batch.symbols.waveform is waveform for batch in batches)


@pytest.mark.parametrize(
    ("chosen", "cause"),
    [
        ({"layers": 5}, "from 1 to 4"),
        ({"ports": [4]}, "from 0 to 3"),
        ({"ports": [0, 2], "layers": 1}, "one port for each layer"),
        ({"layers": 3, "cdm_groups": 1}, "cdm_groups of type 1 with these ports"),
        ({"dmrs_position": 3, "additional_positions": 3}, "dmrs_position of 2"),
        ({"dmrs_length": 2, "additional_positions": 2}, "at most one"),
        ({"symbols": [5, 7]}, "mapping type B"),
        ({"symbols": 14}, r"\[first, count\]"),
        ({"dmrs_symbols": [2], "dmrs_position": 2}, "leave those out"),
        ({"prb_set": "20-24"}, "from 0 to 23"),
        ({"slots": []}, "empty"),
        ({"prg": 3}, "wideband"),
        ({"sample_rate": 7.68e6}, "use 11.52 MS/s"),
    ],
)
def test_wrong_settings_are_named(chosen, cause):
    with pytest.raises(ValueError, match=cause):
        pdsch(**chosen)


def test_its_parameters_make_it_again():
    waveform = pdsch(layers=3, dmrs_type=2, prg=2, prb_set="3-9", additional_positions=2, delay_window=(0, 2e-6))
    again = load_waveform("nr-pdsch", **waveform.parameters)
    assert again.parameters == waveform.parameters and np.array_equal(again.pilots, waveform.pilots)
