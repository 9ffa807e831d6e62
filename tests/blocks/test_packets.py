"""`packet_tx` and `packet_rx`, among stock blocks."""

import time

import numpy as np
import pmt
import pytest

from gnuradio import blocks, gr, pdu, sparsechan
from sparsechan.blocks import packet_tx
from sparsechan.standards.mimo_link.framer import LEAD_FRAMES, TAIL_FRAMES
from tests.blocks.graphs import Graph, fields
from tests.standards.mimo_link.signals import data, payloads, receive, samples_of

LINK = sparsechan.load_waveform("mimo-link", constellation="16qam")
CONTENT = np.random.default_rng(0).bytes(20_001)


def a_pdu(content, **entries):
    return pmt.cons(pmt.to_pmt(entries), pmt.init_u8vector(len(content), list(content)))


def post(block, message, port="pdus"):
    block._sender.to_basic_block()._post(pmt.intern(port), message)


def end(block):
    post(block, pmt.cons(pmt.intern("done"), pmt.from_long(1)), "system")


def linked(graph, transmitter):
    channel, receiver = sparsechan.fading_channel(LINK, 3, "eva", 50, 40, 5000), sparsechan.packet_rx(LINK, 3)
    graph.join(transmitter, channel, 2)
    graph.join(channel, receiver, 3)
    return receiver


def until(condition):
    deadline = time.monotonic() + 60
    while not condition():
        assert time.monotonic() < deadline
        time.sleep(0.01)


@pytest.mark.parametrize("bursts", [False, True])
def test_a_file_of_odd_length_goes_from_a_file_source_to_a_file_sink(tmp_path, monkeypatch, bursts):
    monkeypatch.setattr(packet_tx, "STREAM_BACKLOG", 4)
    (tmp_path / "in").write_bytes(CONTENT)
    graph, transmitter = Graph(), sparsechan.packet_tx(LINK, bursts=bursts, packet_bytes=1000)
    receiver, to_stream = linked(graph, transmitter), pdu.pdu_to_tagged_stream(gr.types.byte_t, "length")
    sink, messages = blocks.file_sink(1, str(tmp_path / "out")), graph.listen(receiver, "pdus")
    graph.connect(blocks.file_source(1, str(tmp_path / "in")), transmitter)
    graph.msg_connect(receiver, "pdus", to_stream, "pdus")
    graph.connect(to_stream, sink)
    graph.run()
    sink.close()
    assert (tmp_path / "out").read_bytes() == CONTENT
    assert "packets 21/21  PER 0 %" in receiver.status() and "payload whole" in receiver.status()
    last = fields(pmt.car(messages()[-1]))
    assert (last["sequence"], last["lost"], last["length"], last["constellation"]) == (20, 0, 1, "16qam")
    assert last["stream_snr_db"].shape == last["stream_evm"].shape == (2,) and last["stream_snr_db"].min() > 20


def test_a_tagged_stream_ends_the_link_when_it_ends():
    graph, transmitter = Graph(), sparsechan.packet_tx(LINK)
    to_pdus, messages = (
        pdu.tagged_stream_to_pdu(gr.types.byte_t, "length"),
        graph.listen(linked(graph, transmitter), "pdus"),
    )
    source = blocks.vector_source_b(list(CONTENT[:3000]))
    graph.connect(source, blocks.stream_to_tagged_stream(1, 1, 100, "length"), to_pdus)
    graph.msg_connect(to_pdus, "pdus", transmitter, "pdus")
    graph.run()
    assert b"".join(bytes(pmt.u8vector_elements(pmt.cdr(each))) for each in messages()) == CONTENT[:3000]


def sent_by(transmitter, messages):
    """Run it on those messages to its end, and return its sinks."""
    graph = Graph()
    sinks = [graph.sink(transmitter, port) for port in range(2)]
    for message in messages:
        post(transmitter, message)
    end(transmitter)
    graph.run()
    assert transmitter.error is None
    return sinks


def received(sinks):
    return receive(LINK, np.array([sink.values.ravel() for sink in sinks]))


def test_a_bad_pdu_is_named_and_the_link_goes_on(capfd):
    bad = {
        "it is empty": a_pdu(b""),
        "it has 65536 bytes, and a packet holds 65535": pmt.cons(pmt.PMT_NIL, pmt.make_u8vector(65536, 0)),
        "a pair of a dictionary and a u8vector": pmt.intern("hello"),
        "must be a pair": pmt.cons(pmt.from_long(1), pmt.make_u8vector(5, 0)),
        "must be bytes": pmt.cons(pmt.PMT_NIL, pmt.make_f32vector(5, 0)),
        "tx_time must be": a_pdu(b"x", tx_time="noon"),
        "only bursts": a_pdu(b"x", tx_time=(1, 0.5)),
    }
    transmitter = sparsechan.packet_tx(LINK)
    frames, summary = received(sent_by(transmitter, [a_pdu(b"first"), *bad.values(), a_pdu(b"last")]))
    assert payloads(frames) == [b"first", b"last"] and summary["packets"]["lost"] == 0
    log = "".join(capfd.readouterr())
    assert transmitter.refused == len(bad) and [words for words in bad if words not in log] == []


def test_pdus_that_overflow_the_queue_are_known_to_be_missing(monkeypatch, capfd):
    monkeypatch.setattr(packet_tx, "QUEUE_BYTES", 1000)
    frames, summary = received(sent_by(sparsechan.packet_tx(LINK), [a_pdu(bytes(500))] * 5))
    assert len(payloads(frames)) == 2 and summary["payloads"][0]["missing_packets"] == [[2, 4]]
    assert "".join(capfd.readouterr()).count("too fast") == 1


def test_each_burst_has_uhds_tags_on_every_port():
    messages = [a_pdu(b"a"), a_pdu(b"b"), a_pdu(b"c", tx_time=(7, 0.25)), a_pdu(b"d", tx_time=(7, 0.25))]
    sinks = sent_by(sparsechan.packet_tx(LINK, bursts=True), messages)
    length = (LEAD_FRAMES + 1 + TAIL_FRAMES) * LINK.frame_len
    for sink in sinks:
        assert (list(sink.tags("tx_sob")), list(sink.tags("tx_eob"))) == ([0, length], [length - 1, 2 * length - 1])
        assert {at: pmt.to_python(value) for at, value in sink.tags("tx_time").items()} == {length: (7, 0.25)}
        assert len(sink.values) == 2 * length
    assert payloads(received(sinks)[0]) == [b"a", b"b", b"c", b"d"]


@pytest.mark.parametrize("pattern", [False, True])
def test_without_data_it_keeps_sending_and_its_coding_can_change(pattern):
    graph, transmitter = Graph(), sparsechan.packet_tx(LINK, pattern=pattern)
    receiver = linked(graph, transmitter)
    messages = graph.listen(receiver, "pdus")
    graph.start()
    try:
        until(lambda: receiver.summary()["packets"]["heard"])
        transmitter.set_coding("bpsk", "3/4")
        post(transmitter, a_pdu(b"late"))
        until(messages)
    finally:
        graph.stop()
        graph.wait()
    [message], summary = messages(), receiver.summary()
    assert (bytes(pmt.u8vector_elements(pmt.cdr(message))), fields(pmt.car(message))["code_rate"]) == (b"late", "3/4")
    assert (summary["locks"], summary["packets"]["lost"], summary["packets"]["pattern_bits"] > 0) == (1, 0, pattern)


def test_a_lost_packet_draws_a_warning_and_is_counted_on_the_next(capfd):
    samples = samples_of(LINK, data([bytes(3000)] * 4))
    samples[:, 85 * 544 : 90 * 544] = 0
    graph, receiver = Graph(), sparsechan.packet_rx(LINK, 2)
    graph.feed(receiver, samples)
    messages = graph.listen(receiver, "pdus")
    graph.run()
    assert [(each["sequence"], each["lost"]) for each in map(fields, map(pmt.car, messages()))] == [
        (0, 0),
        (2, 1),
        (3, 0),
    ]
    assert "1 packet(s) before number" in "".join(capfd.readouterr()) and "payload lacks 1" in receiver.status()


@pytest.mark.parametrize(
    ("make", "words"),
    [
        (lambda: sparsechan.packet_tx(sparsechan.load_waveform("mimo-comb")), "mimo-link, not by mimo-comb"),
        (lambda: sparsechan.packet_rx("mimo-link", 2), "not by a str"),
        (lambda: sparsechan.packet_tx(LINK, amplitude=1), "from 0 to 0.5"),
        (lambda: sparsechan.packet_tx(LINK, bursts=True, pattern=True), "choose one"),
        (lambda: sparsechan.packet_tx(LINK, packet_bytes=1 << 16), "packet_bytes"),
    ],
)
def test_a_bad_argument_is_refused_at_once(make, words):
    with pytest.raises(ValueError, match=words):
        make()
