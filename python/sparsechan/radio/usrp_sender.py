"""Sending on a USRP."""

import uhd

from sparsechan.arrays import ComplexArray
from sparsechan.radio.sender import START_DELAY_S, WRITE_TIMEOUT_S, Sender
from sparsechan.radio.usrp import UsrpRadio


class UsrpSender(UsrpRadio, Sender):
    def _write(self, samples: ComplexArray, last: bool) -> int:
        metadata = uhd.types.TXMetadata()
        metadata.end_of_burst = last
        if not self.samples:
            metadata.start_of_burst = metadata.has_time_spec = True
            metadata.time_spec = self._time_in(START_DELAY_S)
        return int(self._streamer.send(samples, metadata, WRITE_TIMEOUT_S))

    def _new_breaks(self) -> int:
        event, count = uhd.types.TXAsyncMetadata(), 0
        while self._streamer.recv_async_msg(event, 0.0):
            count += event.event_code != uhd.types.TXMetadataEventCode.burst_ack
        return count
