"""What every Python block needs in order to be safe in any flowgraph, and the plumbing that ours share."""

import contextlib
import inspect
import math
import mmap
import traceback
import weakref
from collections.abc import Callable, Sequence
from functools import partial
from typing import Any

import numpy as np
import pmt

from gnuradio import gr
from sparsechan.blocks.memory import buffer_items
from sparsechan.blocks.values import symbol, to_pmt
from sparsechan.checks import MAX_ANTENNAS, whole_number
from sparsechan.waveform import Waveform

WORK_DONE = -1

# A call into Python costs as much as tens of thousands of samples do, so buffers are far larger than by default. They
# shrink as antennas are added, to stay in the processor's cache.
SAMPLES_ON_ALL_PORTS = 1 << 20
FEWEST_SAMPLES, MOST_SAMPLES = 1 << 14, 1 << 18
BATCHES_IN_A_BUFFER = 4
# Between the blocks of a fast receiver, time counts for more than the cache: the scheduler offers half of a buffer,
# and with this much in it a block that has fallen behind catches up by several frames in each call.
SYMBOL_BUFFER_S, MOST_SYMBOL_SAMPLES = 0.13, 1 << 22  # The latter over all ports.

_ownerless: set[object] = set()

# glibc hands freed memory back to the system unless it has seen a larger block freed, and the arrays of each call then
# cost a page fault for every 4 kB. So it is shown one, which is never touched.
np.empty(1 << 24, np.uint8)


def _kept_alive(block: object, to_basic_block: Callable[[], Any]) -> Any:
    """A connected Python block that is collected crashes the process, so this one clings to what is connecting it.

    GNU Radio keeps no reference to it, and tells it neither who connects it nor when that flowgraph is gone. So the
    caller is found on the stack; the only other safe way would be to keep every block and its buffers for ever.
    """
    frame = inspect.currentframe()
    while frame and not isinstance(frame.f_locals.get("self"), gr.hier_block2):
        frame = frame.f_back
    owner: Any = frame.f_locals["self"] if frame else None
    if not isinstance(owner, gr.top_block | Group):
        _ownerless.add(block)  # Another hierarchical block may itself be collected while it is in use.
    elif owner is not block:
        owner.__dict__.setdefault("_sparsechan_blocks", set()).add(block)
    return to_basic_block()


class Block:
    """The base of our own blocks, before gr.sync_block or gr.basic_block. `work` sees all the input that is waiting.

    An exception ends the stream and is kept as `error`; nothing hangs.
    """

    error: Exception | None = None
    gateway: Any
    _wanted_input = _items = 1

    def __init__(
        self, name: str, inputs: Sequence[Any], outputs: Sequence[Any], fewest_outputs: int | None = None
    ) -> None:
        fewest = len(outputs) if fewest_outputs is None else fewest_outputs
        super().__init__(name, list(inputs), gr.py_io_signature(fewest, len(outputs), outputs))  # type: ignore[call-arg]
        self._input_items, self._output_items = [np.dtype(i) for i in inputs], [np.dtype(o) for o in outputs]
        self.gateway.set_tag_propagation_policy(gr.TPP_DONT)

    def to_basic_block(self) -> Any:
        return _kept_alive(self, self.gateway.to_basic_block)

    def handle_forecast(self, noutput_items: int, ninputs: int) -> list[int]:
        return self.guarded(self.forecast, noutput_items, ninputs, otherwise=[0] * ninputs)

    def handle_general_work(self, *arguments: Any) -> int:
        return WORK_DONE if self.error else self.guarded(self._call_work, *arguments, otherwise=WORK_DONE)

    def guarded(self, function: Callable[..., Any], *arguments: Any, otherwise: Any = None) -> Any:
        """Return what `function` does. If it raises, log that, have the block end, and return `otherwise`."""
        try:
            return function(*arguments)
        except Exception as error:
            if self.error is None:
                self.error = error
                expected = isinstance(error, ValueError | OSError)
                self.log("error", str(error) if expected else traceback.format_exc())
                traceback.clear_frames(error.__traceback__)  # They hold views of buffers that will be unmapped.
            return otherwise

    def log(self, level: str, text: str) -> None:
        getattr(gr.logger(self.gateway.alias()), level)(text)

    def size_buffers(self, items: int) -> None:
        """Ask for buffers of that many items, both after this block and before it."""
        self._items = items
        for port, item in enumerate(self._output_items):
            # A size that is no whole number of pages draws a warning.
            step = mmap.PAGESIZE // math.gcd(mmap.PAGESIZE, item.itemsize)
            self.gateway.set_min_output_buffer(port, -(-items // step) * step)
        # GNU Radio enlarges the buffers before a decimator, so the block poses as one until they are allocated.
        self._wanted_input = max(items // 2 - 1, 1) if self._input_items else 1
        self.gateway.set_relative_rate(1, self._wanted_input)
        if self._input_items and self._output_items:
            self.gateway.set_max_noutput_items(items)

    def start(self) -> bool:
        gateway = self.gateway
        gateway.set_relative_rate(1, 1)
        if self._input_items and (ports := gateway.detail().noutputs()):
            # While input is short, the scheduler calls `forecast` for ever smaller outputs, down to this multiple.
            # Each call takes the GIL. `work` may still give any number of items.
            # Releases from 3.10.7 say a buffer's size only if it was limited. Otherwise it is what we asked for.
            size = min(size if size > 0 else self._items for size in map(gateway.max_output_buffer, range(ports)))
            gateway.set_output_multiple(max(min(size // 4, gateway.max_noutput_items()), 1))
        return True

    def stop(self) -> bool:
        self.gateway.set_output_multiple(1)
        self.gateway.set_relative_rate(1, self._wanted_input)
        self.guarded(self.finish)
        return True

    def finish(self) -> None:
        """Called when the block stops: at the end of its stream, or with its flowgraph."""

    @property
    def ended(self) -> bool:
        """In `finish`: whether the stream is over, rather than the flowgraph stopped or locked."""
        return bool(self.gateway.detail().done())

    def add_message_port(self, port: str) -> None:
        self.gateway.message_port_register_out(symbol(port))

    def publish(self, port: str, message: Any) -> None:
        if self.has_listeners(port):
            self.gateway.message_port_pub(symbol(port), to_pmt(message))

    def has_listeners(self, port: str) -> bool:
        return not pmt.is_null(self.gateway.message_subscribers(symbol(port)))

    def forecast(self, noutput_items: int, ninputs: int) -> list[int]:
        return [1] * ninputs

    def _call_work(self, room: int, counts: list[int], input_pointers: list[Any], output_pointers: list[Any]) -> int:
        inputs = list(map(buffer_items, input_pointers, self._input_items, counts))
        outputs = [buffer_items(*port, room) for port in zip(output_pointers, self._output_items, strict=False)]
        if not isinstance(self, gr.sync_block):
            return self.general_work(inputs, outputs)  # type: ignore[attr-defined]
        done = self.work(inputs, outputs)
        if done > 0:
            self.gateway.consume_each(done)
        return done


def _release(*steps: Callable[[], None]) -> None:
    for step in steps:
        with contextlib.suppress(RuntimeError, ValueError):  # A group inside may have gone first.
            step()


class Group(gr.hier_block2):
    """The base of our hierarchical blocks."""

    def __init__(self, name: str, inputs: Sequence[Any], outputs: Sequence[Any]) -> None:
        signatures = [
            gr.py_io_signature(len(ports), len(ports), ports).gr_io_signature() for ports in (inputs, outputs)
        ]
        gr.hier_block2.__init__(self, name, *signatures)
        # Some releases give each instance this method, so a subclass cannot override it and still call it.
        self.to_basic_block: Callable[[], Any] = partial(_kept_alive, self, self.to_basic_block)

    @property
    def error(self) -> Exception | None:
        """What ended one of the blocks inside, if anything."""
        return next((block.error for block in vars(self).get("_sparsechan_blocks", ()) if block.error), None)

    def join(self, source: Any, sink: Any, ports: int, first_output: int = 0) -> None:
        for port in range(ports):
            self.connect((source, first_output + port), (sink, port))

    def pass_messages(self, source: Any, port: str) -> None:
        self.message_port_register_hier_out(port)
        self.connect_messages(source, self, port)

    def connect_messages(self, source: Any, sink: Any, port: str) -> None:
        """For the group's own ports. Such a connection holds the C++ block, which is then never freed unless undone."""
        self.msg_connect(source, port, sink, port)
        ends = source.to_basic_block(), port, sink.to_basic_block(), port
        weakref.finalize(
            self, _release, partial(self.primitive_msg_disconnect, *ends), self.disconnect_all
        ).atexit = False


def checked_waveform(waveform: object) -> Waveform:
    if not isinstance(waveform, Waveform):
        raise ValueError(f"waveform must be a Waveform from load_waveform, not a {type(waveform).__name__}")
    return waveform


def checked_antennas(antennas: object) -> int:
    return whole_number("the number of receive antennas", antennas, 1, MAX_ANTENNAS)


def vectors(length: int, ports: int, kind: type = np.complex64) -> list[Any]:
    """The signature of ports whose items are vectors."""
    return [(kind, (length,))] * ports


def cell_ports(waveform: Waveform, streams: int) -> list[Any]:
    """The signature of each stream's equalized elements, and then of their noise."""
    return vectors(waveform.fft_len, streams) + vectors(waveform.fft_len, streams, np.float32)


def samples_in_buffer(ports: int) -> int:
    return min(max(SAMPLES_ON_ALL_PORTS // ports, FEWEST_SAMPLES), MOST_SAMPLES)


def symbols_in_buffer(waveform: Waveform, ports: int, lookahead: int | None = None) -> int:
    batch = 1 + (waveform.lookahead if lookahead is None else lookahead)
    batch = batch if waveform.burst else min(batch, waveform.symbols)
    timed = min(int(SYMBOL_BUFFER_S * waveform.sample_rate), MOST_SYMBOL_SAMPLES // ports)
    return max(max(samples_in_buffer(ports), timed) // waveform.fft_len, BATCHES_IN_A_BUFFER * batch)
