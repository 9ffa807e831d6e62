import json
import subprocess
import sys
from types import ModuleType, SimpleNamespace

import numpy as np
import pytest

from tests.stand_in import require_stand_in, survey, uhd_api


@pytest.mark.parametrize(("stand_in", "real"), [("uhd_api", "uhd"), ("gr_uhd_api", "gnuradio.uhd")])
def test_it_offers_only_what_the_installed_module_does(pytestconfig, stand_in, real):
    command = [sys.executable, "-m", "tests.stand_in.survey", f"tests.stand_in.{stand_in}", real]
    done = subprocess.run(command, cwd=pytestconfig.rootpath, capture_output=True, text=True)
    assert done.returncode == 0, done.stderr
    assert json.loads(done.stdout) == []


def test_the_comparison_notices_an_invented_method_and_a_wrong_argument():
    ours = type("ours", (), {"__module__": "tests.x", "made_up": lambda self: 0, "tune": lambda self, hertz: 0})
    real = SimpleNamespace(tune=SimpleNamespace(__doc__="tune(self: usrp, freq: float, chan: int = 0) -> None"))
    assert [fault.split()[0] for fault in survey.differences(ours, real, "usrp")] == ["usrp.made_up", "usrp.tune"]


@pytest.mark.parametrize("name", ["uhd", "gnuradio.uhd"])
def test_the_guard_refuses_when_it_is_not_in_place(monkeypatch, name):
    monkeypatch.setitem(sys.modules, name, ModuleType(name))
    with pytest.raises(RuntimeError, match="not the stand-in"):
        require_stand_in()
    monkeypatch.delitem(sys.modules, name)
    with pytest.raises(RuntimeError, match="not the stand-in"):
        require_stand_in()


def test_several_channels_need_a_timed_start_and_a_patient_first_read():
    radio, types = uhd_api.MultiUSRP(), uhd_api.types
    arguments = uhd_api.StreamArgs("fc32", "sc16")
    arguments.channels = [0, 1]
    streamer, command = radio.get_rx_stream(arguments), types.StreamCMD(types.StreamMode.start_cont)
    with pytest.raises(RuntimeError, match="stream now"):
        streamer.issue_stream_cmd(command)
    command.stream_now, command.time_spec = False, types.TimeSpec(radio.get_time_now().get_real_secs() + 0.5)
    streamer.issue_stream_cmd(command)
    buffer, metadata = np.empty((2, 100), np.complex64), types.RXMetadata()
    assert streamer.recv(buffer, metadata) == 0 and metadata.error_code.name == "timeout"
    assert streamer.recv(buffer, metadata, 1.0) == 100
    assert metadata.time_spec.get_real_secs() == command.time_spec.get_real_secs()
