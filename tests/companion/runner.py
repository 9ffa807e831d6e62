"""Run a compiled example through a scenario, as `python -m tests.companion.runner SCRIPT NUMBER`.

This is the only place that runs a generated flowgraph. It lets one load a radio's driver only in an isolated process.
"""

import faulthandler
import os
import runpy
import signal
import sys
import threading
import time
from collections import defaultdict
from pathlib import Path

import pmt

from gnuradio import blocks
from sparsechan.blocks.base import Block, Group
from tests.companion.scenarios import scenarios_of
from tests.player import DRIVER_MODULES, is_isolated

PATIENCE_S = 100
UNNAMED_RADIO = 'device = ""\n'
PORTS = ("sync", "paths", "evm", "frames")


class Run:
    """What a scenario sees: the `flowgraph`, its `arguments`, our `blocks` in it and the messages that they sent."""

    def __init__(self):
        self.flowgraph, self.blocks, self.arguments = None, [], []
        self.taps = {}  # A sink for the output of each block that is named here.
        self.started, self.ended = threading.Event(), threading.Event()
        self._stores, self._read = {}, defaultdict(list)

    def attach(self, flowgraph):
        self.flowgraph = flowgraph
        for name, sink in self.taps.items():
            flowgraph.connect(getattr(flowgraph, name), sink)
        self.blocks = [block for block in vars(flowgraph).values() if isinstance(block, Block | Group)]
        for port in PORTS:
            self._stores[port] = blocks.message_debug()
            for block in self.blocks:
                if _sends(block, port):
                    flowgraph.msg_connect(block, port, self._stores[port], "store")

    def messages(self, port, **matching):
        """So far, as dicts whose times are in seconds."""
        store, read = self._stores[port], self._read[port]
        for index in range(len(read), store.num_messages()):
            message = store.get_message(index)
            fields = pmt.to_python(pmt.car(message) if port == "frames" else message)
            read.append(fields | {"time": sum(fields["time"])})
        return [fields for fields in read if matching.items() <= fields.items()]

    def until(self, condition):
        deadline = time.monotonic() + PATIENCE_S
        while not (result := condition()):
            self.raise_block_errors()
            assert time.monotonic() < deadline, f"waited in vain; events: {self.messages('sync')}"
            time.sleep(0.03)
        return result

    def raise_block_errors(self):
        for block in self.blocks:
            if getattr(block, "error", None):
                raise block.error


def _sends(block, port):
    basic, name = block.to_basic_block(), pmt.intern(port)
    return basic.message_port_is_hier_out(name) or port in map(str, pmt.to_python(basic.message_ports_out()) or ())


def play(script, scenario):
    """A scenario sets up its radio, yields, acts while the flowgraph runs, yields, and checks what is left after it."""
    if not is_isolated():
        sys.modules.update(dict.fromkeys(DRIVER_MODULES))
    run, faults = Run(), []
    steps = scenario(run)
    next(steps)
    if UNNAMED_RADIO in (text := script.read_text()):  # The first release's users typed its name into a variable.
        script = Path(script.name).absolute()
        script.write_text(text.replace(UNNAMED_RADIO, f"device = {run.arguments[1]!r}\n"))
        run.arguments = []
    example = runpy.run_path(str(script))

    class Watched(example[script.stem]):
        def start(self, *arguments):
            run.attach(self)
            super().start(*arguments)
            run.started.set()

    def act():
        try:
            run.started.wait()
            next(steps)
        except BaseException as fault:
            faults.append(fault)
        while signal.getsignal(signal.SIGTERM) == signal.SIG_DFL:  # The generated main() has yet to take it.
            time.sleep(0.03)
        if not run.ended.is_set():
            os.kill(os.getpid(), signal.SIGTERM)

    actor = threading.Thread(target=act, daemon=True)
    actor.start()
    sys.argv = [str(script), *run.arguments]
    sys.excepthook = lambda kind, fault, trace: faults.append(fault)  # PyQt reports a slot's exception there.
    try:
        example["main"](Watched)
    except SystemExit as stop:
        assert not stop.code
    finally:
        sys.excepthook = sys.__excepthook__
    run.ended.set()
    actor.join()
    run.raise_block_errors()
    if faults:
        raise faults[0]
    next(steps, None)


if __name__ == "__main__":
    faulthandler.enable()
    path = Path(sys.argv[1])
    play(path, scenarios_of(path.stem)[int(sys.argv[2])])
