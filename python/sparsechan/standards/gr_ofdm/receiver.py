"""The receiver for the stock link."""

import numpy as np

from sparsechan.estimation.burst import Content
from sparsechan.standards.bursts import Burst, BurstReceiver
from sparsechan.standards.gr_ofdm.packets import CRC_BYTES, packet_format
from sparsechan.standards.interface import Frame
from sparsechan.sync.burst_capture import Capture
from sparsechan.sync.burst_stream import Reading


class PacketReceiver(BurstReceiver):
    """A frame's fields are `packet_num` and `length`, in bytes without the CRC-32; none if the header failed."""

    def read(self, capture: Capture) -> Reading[Burst]:
        packets, training = packet_format(self.waveform), self.waveform.training_symbols
        if not (yield training + 1):
            return None
        head = capture.head(training + 1)
        fit = self.fit(head)
        header = packets.read_header(self.matched(head, training, fit))
        count = packets.symbols(header.length) if header else training + 1
        whole = header is not None and (yield count)

        known = self.known(count if whole else training + 1)
        content = Content(known, np.zeros(known.shape, bool), packets.points)
        if header is None:
            return self.header_only(capture, fit, content, Frame(crc_ok=False))
        known[training, packets.header_columns] = packets.header_cells(header)
        fields = {"packet_num": header.number, "length": header.length - CRC_BYTES}
        if not whole:
            return self.header_only(capture, fit, content, Frame(False, b"", fields))
        content.data.put(packets.places(header.length), True)
        attempt = next(self.attempts(capture.values(count), fit, content))
        payload, passed = packets.read_packet(attempt.cells, header.length)
        return self.outcome(capture, attempt, Frame(passed, payload, fields))
