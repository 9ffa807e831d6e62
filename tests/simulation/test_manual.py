import re
from pathlib import Path

from sparsechan.link.receiver import Receiver


def test_the_manuals_signal_is_received():
    page = (Path(__file__).parents[2] / "docs/python-api.md").read_text(encoding="utf-8")
    names = {}
    exec(re.search(r"## Simulation.*?```python\n(.*?)```", page, re.DOTALL)[1], names)
    receiver = Receiver(names["waveform"], 2)
    results = receiver.push(names["samples"]) + receiver.flush()
    assert sum(frame.crc_ok for result in results for frame in result.frames) >= 3
