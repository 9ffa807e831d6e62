from dataclasses import replace

import numpy as np
import pytest

from benchmarks.lte_air import Station, received_grid, received_samples
from benchmarks.lte_cells import scan
from sparsechan import estimate_grid, load_waveform
from sparsechan.estimation.grid import make_estimator
from sparsechan.estimation.interface import batches
from sparsechan.estimation.pilots import PilotLayout
from sparsechan.link.receiver import Receiver
from sparsechan.standards.lte.cell import Cell
from sparsechan.standards.lte.sequences import SYNC_CARRIERS
from sparsechan.sync.interface import Symbols

WANTED = Station(Cell(301, 15))


def error_db(waveform, received, truth, **options):
    error = (estimate_grid(received, waveform, **options).response - truth)[
        :, :, 560:, waveform.columns
    ]  # Searched by then.
    return 10 * np.log10(np.mean(abs(error) ** 2) / np.mean(abs(truth) ** 2))


def summary(stations, frames, **settings):
    receiver = Receiver(stations[0].waveform(**settings), 1)
    receiver.push(received_samples(stations, frames))
    receiver.flush()
    return receiver.summary()


@pytest.mark.parametrize(
    ("ports", "others", "options"),
    [
        (2, [Station(Cell(304, 15), -1, 1e-6)], {}),
        (2, [Station(Cell(40, 15), 8, -3e-6), Station(Cell(211, 15), -3, mbsfn=(2, 7))], {}),
        (4, [Station(Cell(4, 15, 4), -3)], {"lookahead": 4}),
        (1, [Station(Cell(307, 15, 1), 0)], {}),
    ],
)
def test_a_neighbour_whose_pilots_collide_costs_little(ports, others, options):
    wanted = Station(Cell(301, 15, ports))
    received, truth = received_grid([wanted, *others], 7, 2, snr_db=20)
    alone = error_db(wanted.waveform(), *received_grid([wanted], 7, 2, snr_db=20), **options)
    together = error_db(wanted.waveform(), received, truth, **options)
    assert together < alone + 3
    assert together < error_db(wanted.waveform(neighbours="off"), received, truth, **options) - 6


def cleaned(waveform, received):
    estimator, layout = make_estimator(waveform, len(received)), PilotLayout(waveform)
    for frame in np.split(received, received.shape[1] // waveform.symbols, axis=1):
        estimator.update(layout.extract(frame, 0), frame, 0)
    return estimator.cleaned, frame


@pytest.mark.parametrize(("ports", "other_ports"), [(2, 2), (1, 2), (4, 1)])
def test_under_other_cells_data_a_neighbour_needs_no_tracker(ports, other_ports):
    wanted = Station(Cell(301, 25, ports))
    others = Station(Cell(304, 25, other_ports), 1, 1e-6), Station(Cell(308, 25), -6)
    received, truth = received_grid([wanted, *others], 12, 2, snr_db=20)
    assert np.shares_memory(*cleaned(wanted.waveform(), received))  # The symbols are not even copied.
    found = estimate_grid(received, wanted.waveform())
    error = np.mean(abs(found.response - truth)[:, :, 980:, wanted.waveform().columns] ** 2)
    assert 10 * np.log10(error) < error_db(wanted.waveform(neighbours="all"), received, truth) + 2
    assert 0.5 < found.error_variance[:, :, 980:, wanted.waveform().columns].mean() / error < 2


@pytest.mark.parametrize(
    ("duplex", "cell_id", "mix"), [("FDD", 304, (1, 0)), ("TDD", 304, (1, 1j)), ("FDD", 8, (0, 2))]
)
def test_a_stronger_cells_synchronisation_signals_are_taken_out(duplex, cell_id, mix):
    wanted, other = Station(Cell(301, 6, duplex=duplex)), Station(Cell(cell_id, 6, duplex=duplex), 10)
    alone, _ = received_grid([wanted], 5, 2, snr_db=30)
    rows, columns = np.r_[wanted.cell.pss_rows, wanted.cell.sss_rows], SYNC_CARRIERS + 64
    sent, (_, response) = other.sent(5, np.random.default_rng(0)), other.through_paths(5, 2, 0)
    sync = np.isin(np.arange(sent.shape[1]) % 140, rows)
    sent[:, sync] = np.multiply.outer(mix, sent[0, sync])  # From any mix of the ports.
    pair = cleaned(wanted.waveform(neighbours="all"), alone + (response * sent).sum(axis=1))
    left, before = (np.mean(abs(own - alone[:, -140:])[:, rows][..., columns] ** 2) for own in pair)
    assert left < before / 100


@pytest.mark.parametrize("snr_db", [-3, 40])
def test_a_lone_cell_is_estimated_as_if_nobody_looked_for_others(snr_db):
    received, _ = received_grid([WANTED], 5, snr_db=snr_db)
    found = [estimate_grid(received, WANTED.waveform(neighbours=which)).response for which in ("all", "off")]
    np.testing.assert_array_equal(*found)


@pytest.mark.parametrize("ports", [1, 2, 4])
def test_a_weak_neighbour_is_given_the_right_ports(ports):
    samples = received_samples([Station(Cell(301, 6)), Station(Cell(122, 6, ports), -6)], 6)
    weak = scan(samples, 1.92e6, duplex="FDD", prefix="normal", max_cfo=0)[122]
    assert (weak["waveform"]["ports"], weak["frames"]["crc_ok"] >= 3) == (ports, True)


def test_a_neighbour_that_comes_later_is_found():
    wanted = Station(Cell(301, 6))
    received, truth = received_grid([wanted], 40, snr_db=20)
    received[:, 1400:] += Station(Cell(10, 6)).through_paths(30, 1, 0)[0]
    error = abs(estimate_grid(received, wanted.waveform()).response - truth)[..., wanted.waveform().columns] ** 2
    assert error[:, :, -420:].mean() < error[:, :, 2800:4200].mean() / 10


@pytest.mark.parametrize(("frames", "snr_db"), [(3, 25), (6, 3)])  # With the neighbour's tracker, and without.
def test_the_result_does_not_depend_on_how_many_batches_a_call_holds(frames, snr_db):
    stations = [replace(WANTED, mbsfn=(1, 8)), Station(Cell(304, 15), -3)]
    waveform, (received, _) = WANTED.waveform(), received_grid(stations, frames, snr_db=snr_db)
    received[:, 100] = np.nan
    estimator, layout, channels = make_estimator(waveform, 1), PilotLayout(waveform), []
    for batch in batches(0, received.shape[1], waveform.lookahead):
        first = batch.start % waveform.symbols
        channels += estimator.update(layout.extract(received[:, batch], first), received[:, batch], first)
    response = np.concatenate([channel.response() for channel in channels], axis=2)
    assert np.isfinite(response).all()
    np.testing.assert_array_equal(response, estimate_grid(received, waveform).response)


def test_broadcasts_are_decoded_under_a_stronger_cells():
    received, _ = received_grid([WANTED, Station(Cell(304, 15), 12, load=0.0)], 8)

    def decoded(waveform):
        receiver = Receiver(waveform, 1)
        frames = np.split(received, 8, axis=1)
        receiver._receive([Symbols(own, waveform, 0, 0.0, 0.0, 0.0, own is frames[0]) for own in frames], ended=True)
        return receiver.summary()

    found, plain = decoded(WANTED.waveform()), decoded(WANTED.waveform(neighbours="off"))
    assert found["frames"]["crc_ok"] >= 7  # The first subframe is estimated before the neighbour is known.
    assert (found["sib1"]["crc_ok"], found["cell_identity"]) == (4, 1301)
    assert plain["frames"]["crc_ok"] <= 4
    assert plain["sib1"]["crc_ok"] <= 1


@pytest.mark.parametrize(("cell", "subframes"), [(Cell(5, 6), (1, 2, 3, 6, 7, 8)), (Cell(9, 15, 4, "TDD"), (4, 9))])
@pytest.mark.parametrize("filled", [False, True])
def test_mbsfn_subframes_cost_no_more_than_their_pilots(cell, subframes, filled):
    station, rng = Station(cell, mbsfn=subframes), np.random.default_rng(0)
    received, truth = received_grid([station], 10, 2, snr_db=10)
    rows = np.arange(received.shape[1])
    region = np.isin(rows // 14 % 10, subframes) & (rows % 14 >= 2)
    received[:, region] += filled * (rng.normal(size=(*received[:, region].shape, 2)) @ [1, 1j]).astype(np.complex64)
    whole = error_db(station.waveform(), *received_grid([Station(cell)], 10, 2, snr_db=10))
    assert error_db(station.waveform(), received, truth) < whole + 3  # 45% fewer pilots are 2.6 dB.


def test_mbsfn_subframes_are_named_and_cost_no_frame():
    found = summary([replace(WANTED, mbsfn=(2, 3, 7))], 6)
    assert found["notes"] == ["no pilots were sent in MBSFN subframe 2, MBSFN subframe 3, MBSFN subframe 7"]
    assert (found["frames"], found["locks"]) == ({"found": 6, "crc_ok": 6}, 1)


def test_an_unknown_choice_of_neighbours_is_refused():
    with pytest.raises(ValueError, match="neighbours"):
        load_waveform("lte", neighbours="some")
