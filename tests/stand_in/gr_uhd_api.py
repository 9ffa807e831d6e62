"""The `gnuradio.uhd` module: its source and sink, which drive the stand-in radio as gr-uhd drives a real one."""

import numpy as np
import pmt

from gnuradio import gr
from tests.stand_in import uhd_api as api

__all__ = ["ALL_MBOARDS", "stream_args", "time_spec", "usrp_sink", "usrp_source"]

ALL_MBOARDS = api.ALL
_DEFAULT_START_DELAY = 0.1


class time_spec(api.TimeSpec):
    def __init__(self, secs=0):
        super().__init__(secs)


def stream_args(cpu_format, otw_format="", args="", channels=()):
    made = api.StreamArgs(cpu_format, otw_format)
    made.channels = list(channels)
    return made


class _UsrpBlock:
    def _open(self, device_addr, arguments):
        self._device, self._arguments = api.MultiUSRP(device_addr), arguments
        self._start_time, self._tag_now = None, False

    def set_clock_source(self, source, mboard=0):
        self._device.set_clock_source(source, mboard)

    def set_time_source(self, source, mboard=0):
        self._device.set_time_source(source, mboard)

    def set_time_now(self, time_spec, mboard=0):
        self._device.set_time_now(time_spec, mboard)

    def set_time_unknown_pps(self, time_spec):
        self._device.set_time_unknown_pps(time_spec)

    def get_time_now(self, mboard=0):
        return self._device.get_time_now(mboard)

    def set_start_time(self, time):
        self._start_time = time

    def set_samp_rate(self, rate):
        self._device.set_rx_rate(rate)
        self._tag_now = True

    def get_samp_rate(self):
        return self._device.get_rx_rate()

    def set_center_freq(self, freq, chan=0):
        self._device.set_rx_freq(api.TuneRequest(freq), self._arguments.channels[chan])
        self._tag_now = True

    def set_gain(self, gain, chan=0):
        self._device.set_rx_gain(gain, self._arguments.channels[chan])

    def set_antenna(self, ant, chan=0):
        self._device.set_rx_antenna(ant, self._arguments.channels[chan])


class usrp_source(_UsrpBlock, gr.sync_block):
    def __init__(self, device_addr, stream_args):
        gr.sync_block.__init__(self, "usrp_source", None, [np.complex64] * len(stream_args.channels))
        self._open(device_addr, stream_args)
        self._metadata = api.RXMetadata()
        self.message_port_register_in(pmt.intern("command"))
        self.set_msg_handler(pmt.intern("command"), self._command)

    def _command(self, message):
        """A retune by message brings no tag."""
        frequency = pmt.to_double(pmt.dict_ref(message, pmt.intern("freq"), pmt.PMT_NIL))
        for channel in self._arguments.channels:
            self._device.set_rx_freq(api.TuneRequest(frequency), channel)

    def start(self):
        self._streamer = self._device.get_rx_stream(self._arguments)
        command = api.StreamCMD(api.StreamMode.start_cont)
        command.stream_now = len(self._arguments.channels) == 1 and self._start_time is None
        command.time_spec = self._start_time or time_spec(self.get_time_now().get_real_secs() + _DEFAULT_START_DELAY)
        self._streamer.issue_stream_cmd(command)
        self._tag_now = True
        return True

    def work(self, inputs, outputs):
        samples = np.empty((len(outputs), len(outputs[0])), np.complex64)
        tag_now, self._tag_now = self._tag_now, False
        count = self._streamer.recv(samples, self._metadata)
        if not count:
            self._tag_now |= tag_now or self._metadata.error_code is api.RXMetadataErrorCode.overflow
            return 0
        time = self._metadata.time_spec
        for port, channel in enumerate(self._arguments.channels):
            outputs[port][:count] = samples[port, :count]
            tags = {
                "rx_time": pmt.make_tuple(pmt.from_uint64(time.get_full_secs()), pmt.from_double(time.get_frac_secs())),
                "rx_rate": pmt.from_double(self.get_samp_rate()),
                "rx_freq": pmt.from_double(self._device.get_rx_freq(channel)),
            }
            for key, value in tags.items() if tag_now else ():
                self.add_item_tag(port, self.nitems_written(port), pmt.intern(key), value)
        return count


class usrp_sink(_UsrpBlock, gr.sync_block):
    """Keeps the latest of what it is given. The stand-in radio has one set of controls for both directions."""

    def __init__(self, device_addr, stream_args, tsb_tag_name=""):
        gr.sync_block.__init__(self, "usrp_sink", [np.complex64] * len(stream_args.channels), None)
        self._open(device_addr, stream_args)
        self._sent = []

    def work(self, inputs, outputs):
        self._sent = [*self._sent[-63:], np.array(inputs)]
        return len(inputs[0])
