import re
from pathlib import Path


def test_the_manuals_example_runs():
    page = (Path(__file__).parents[2] / "docs/receiver.md").read_text(encoding="utf-8")
    names = {}
    exec(re.search(r"```python\n(.*?)```", page, re.DOTALL)[1], names)
    assert len(names["ratios"]) == 4 * 5 * names["waveform"].data.sum()
    assert names["evm"](names["cells"], names["noise"], "16qam") < 0.1
