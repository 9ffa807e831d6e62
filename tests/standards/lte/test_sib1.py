import math
from itertools import product

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from benchmarks.lte_air import Station, received_grid, sib1_payload, to_bits
from sparsechan import estimate_grid
from sparsechan.equalization.equalizer import Equalizer
from sparsechan.simulation.impairments import complex_noise
from sparsechan.standards.lte.cell import BANDWIDTHS, Cell
from sparsechan.standards.lte.control import Message
from sparsechan.standards.lte.decoder import CellDecoder
from sparsechan.standards.lte.grant import GAPS, GROUP_SIZES, message_sizes, read_grant
from sparsechan.standards.lte.sib1 import Sib1, Sib1Channel, identity


def decoded(station, frames, start=0, chunk=14):
    waveform, (received, _) = station.waveform(neighbours="off"), received_grid([station], frames)
    cells, noise = Equalizer(waveform, 1).equalize_grid(received, estimate_grid(received, waveform))
    decoder, found = CellDecoder(waveform), []
    for at in range(start, cells.shape[1], chunk):
        found += decoder.push(cells[:, at : at + chunk], noise[:, at : at + chunk], at % waveform.symbols)
    return decoder.facts, found


@pytest.mark.parametrize(
    ("cell", "chunk"),
    [
        (Cell(7, 6, 1), 14),
        (Cell(500, 15, 4), 5),
        (Cell(33, 25, 2, "TDD", "extended"), 60),
        (Cell(250, 6, 4, "FDD", "extended"), 1),
    ],
)
def test_sib1_is_read_in_every_even_frame(cell, chunk):
    facts, frames = decoded(Station(cell), 3, chunk=chunk)
    named = {"plmn": ["001-01"], "tac": 7, "cell_identity": 1000 + cell.cell_id}
    assert facts == {"sib1": {"found": 2, "crc_ok": 2, "hex": sib1_payload(cell.cell_id).hex()}, **named}
    assert len(frames) == 3
    assert frames[-1].fields.items() >= named.items()


def test_a_sib1_before_the_first_mib_is_not_lost():
    assert decoded(Station(Cell(7, 6)), 2, start=28)[0]["sib1"]["crc_ok"] == 1


def test_blocks_that_fail_alone_are_combined_within_their_period():
    cell, rng = Cell(11, 25, 1), np.random.default_rng(0)
    channel = Sib1Channel(cell, "extended", "1/6")
    message = Message(3, 8, 16, to_bits((6, 7), (4, 5), length=message_sizes(cell)[1]))  # Format 1C, for 17 bytes.
    passed = []
    for number in (6, 8, 10, 12, 14):
        cells, noise = np.zeros((14, 512), np.complex64), np.ones((14, 512), np.float32)
        *control, shared = channel.elements(Sib1(b"seventeen bytes !", message, number))
        for (rows, carriers, values), gain in zip([*control, shared], (3, 3, 0.45), strict=True):
            cells[rows - 70, carriers + 256] = gain * values[:, 0]
        cells += complex_noise(rng, cells.shape, 1.0)
        assert not Sib1Channel(cell, "extended", "1/6").decode(cells, noise, number)
        passed.append(channel.decode(cells, noise, number))
    assert passed[:2] == [None, None]
    assert {sib1.payload for sib1 in passed if sib1} == {b"seventeen bytes !"}


def test_the_dci_sizes_are_those_of_the_standard():
    assert [message_sizes(Cell(prb=prb)) for prb in BANDWIDTHS] == [
        (21, 8), (22, 10), (25, 12), (27, 13), (27, 14), (28, 15)
    ]  # fmt: skip
    assert [message_sizes(Cell(prb=prb, duplex="TDD"))[0] for prb in BANDWIDTHS] == [23, 25, 27, 29, 30, 31]


@pytest.mark.parametrize(("prb", "gap"), [(prb, gap) for prb in BANDWIDTHS for gap in range(len(GAPS[prb]))])
def test_distributed_blocks_follow_the_formulas_of_the_standard(prb, gap):
    cell, width = Cell(prb=prb), GAPS[prb][gap]
    unit = 2 * width if gap else 2 * min(width, prb - width)
    rows = math.ceil(unit / (4 * GROUP_SIZES[prb])) * GROUP_SIZES[prb]
    nulls, range_bits = 4 * rows - unit, math.ceil(math.log2(prb * (prb + 1) / 2))
    for virtual, slot in product(range(prb // unit * unit if gap else unit), (0, 1)):
        n = virtual % unit
        if nulls and n >= unit - nulls:
            place = 2 * rows * (n % 2) + n // 2 - rows + (0 if n % 2 else nulls // 2)
        else:
            place = rows * (n % 4) + n // 4 - (nulls // 2 if n % 4 >= 2 else 0)
        place = (place + slot * unit // 2) % unit + unit * (virtual // unit)
        bits = to_bits((3, 2), (virtual, range_bits), (0, 8), (gap, 1), length=message_sizes(cell)[0])
        assert read_grant(cell, bits).blocks[slot] == (place if place < unit // 2 else place + width - unit // 2,)


@given(st.sampled_from(BANDWIDTHS), st.booleans(), st.integers(0, 2**32 - 1))
def test_any_dci_gives_blocks_inside_the_cell_or_none(prb, compact, seed):
    cell, rng = Cell(prb=prb), np.random.default_rng(seed)
    for bits in rng.integers(2, size=(20, message_sizes(cell)[compact]), dtype=np.uint8):
        if grant := read_grant(cell, bits):
            assert all(own and len(set(own)) == len(own) and set(own) <= set(range(prb)) for own in grant.blocks)


DIGITS = st.integers(0, 9)
NETWORK = st.tuples(st.none() | st.lists(DIGITS, min_size=3, max_size=3), st.lists(DIGITS, min_size=2, max_size=3))


@given(st.lists(NETWORK, min_size=1, max_size=6), st.integers(0, 2**16 - 1), st.integers(0, 2**28 - 1), st.booleans())
def test_the_identity_is_what_an_asn1_library_encoded(networks, area, number, optional):
    message = pytest.importorskip("pycrate_asn1dir.RRCLTE").EUTRA_RRC_Definitions.BCCH_DL_SCH_Message
    networks[0] = (networks[0][0] or [2, 0, 6], networks[0][1])
    access = {
        "plmn-IdentityList": [
            {"plmn-Identity": {"mnc": mnc, **({"mcc": mcc} if mcc else {})}, "cellReservedForOperatorUse": "reserved"}
            for mcc, mnc in networks
        ],
        "trackingAreaCode": (area, 16), "cellIdentity": (number, 28), "cellBarred": "barred",
        "intraFreqReselection": "allowed", "csg-Indication": True, **({"csg-Identity": (5, 27)} if optional else {}),
    }  # fmt: skip
    block = {
        "cellAccessRelatedInfo": access, "cellSelectionInfo": {"q-RxLevMin": -60}, "freqBandIndicator": 3,
        "schedulingInfoList": [{"si-Periodicity": "rf8", "sib-MappingInfo": []}], "si-WindowLength": "ms1",
        "systemInfoValueTag": 0, **({"p-Max": 23} if optional else {}),
    }  # fmt: skip
    names, country = [], None
    for mcc, mnc in networks:
        country = mcc or country
        names.append("".join(map(str, [*country, "-", *mnc])))
    payload = message.to_uper({"message": ("c1", ("systemInformationBlockType1", block))})
    assert identity(payload) == {"plmn": names, "tac": area, "cell_identity": number}


@pytest.mark.parametrize("payload", [b"", sib1_payload(1)[:6], bytes(18), b"\x40\x7f" + bytes(16)])
def test_what_is_no_sib1_names_nobody(payload):
    assert identity(payload) == {}
