import csv
import importlib
import os
import socket
import sys
from pathlib import Path

import pytest

from sparsechan import read_channels
from sparsechan.cli import batch_jobs, batch_journal, main
from sparsechan.recording.finding import recordings_among
from tests.recording.lte_signal import lte_samples
from tests.recording.savers import gr_meta, noise, sigmf_collection, sigmf_pair

EXPECTED = {"cell": "ok", "noise": "no signal", "other": "ok", "torn": "error"}


@pytest.fixture
def campaign(tmp_path):
    folder = tmp_path / "campaign"
    (folder / "day 2").mkdir(parents=True)
    sigmf_pair(folder, lte_samples(), stem="cell")
    sigmf_pair(folder / "day 2", lte_samples(cell_id=78), stem="other")
    sigmf_pair(folder, noise(1, 30_000), stem="noise")
    (folder / "torn.sigmf-meta").write_text("{")
    return folder


def batch(campaign, *flags):
    return main(["batch", str(campaign), "--waveform", "lte", "--out", str(campaign / "out"), *flags])


def table(campaign):
    with (campaign / "out/summary.csv").open(encoding="utf-8") as file:
        return {Path(row["file"]).stem: row for row in csv.DictReader(file)}


def statuses(campaign):
    return {name: row["status"] for name, row in table(campaign).items()}


def test_a_bad_file_does_not_stop_the_rest_and_a_rerun_does_only_what_is_left(campaign, capsys):
    assert batch(campaign) == 2
    rows = table(campaign)
    assert statuses(campaign) == EXPECTED
    assert "cell_id 78" in rows["other"]["waveform"] and rows["cell"]["crc_ok"] == "4"
    assert "not valid JSON" in rows["torn"]["message"]

    sigmf_pair(campaign, lte_samples(), stem="torn")
    (campaign / "noise.sigmf-data").write_bytes(bytes(4000))
    with (campaign / "out/results.jsonl").open("a") as journal:
        journal.write('{"file": "cut by a ki')
    capsys.readouterr()
    assert batch(campaign) == 0
    assert "Skipping 2 of 4" in capsys.readouterr().err
    assert statuses(campaign) == EXPECTED | {"torn": "ok"}
    assert table(campaign)["cell"] == rows["cell"]

    assert batch(campaign, "--method", "linear") == 2
    assert "other settings" in capsys.readouterr().err and len(table(campaign)) == 4


def test_each_recording_may_have_a_report(campaign):
    out = campaign / "out"
    assert main(["batch", str(campaign / "cell"), "--waveform", "lte", "--out", str(out), "--reports"]) == 0
    folder = out / table(campaign)["cell"]["folder"]
    assert (folder / "report.html").exists() and read_channels(folder).waveform.parameters["cell_id"] == 77


def test_two_batches_do_not_share_a_folder_and_one_runs_without_locks(campaign, capsys, monkeypatch):
    other = batch_journal.Journal(campaign / "out", {}, False)
    assert batch(campaign) == 2 and "another batch is writing" in capsys.readouterr().err
    other.close()
    monkeypatch.setitem(sys.modules, "fcntl", None)  # As on Windows.
    importlib.reload(batch_journal).Journal(campaign / "out", {}, False).close()
    assert table(campaign) == {}


def test_somebody_elses_table_is_not_overwritten(campaign):
    (campaign / "out").mkdir()
    (campaign / "out/summary.csv").write_text("precious")
    assert batch(campaign) == 2
    assert (campaign / "out/summary.csv").read_text() == "precious"


def test_the_files_of_one_recording_count_once(tmp_path):
    sigmf_collection(tmp_path, noise())
    sigmf_pair(tmp_path, noise(), stem="pair")
    gr_meta(tmp_path, noise(1), detached=True)
    for names in ([str(tmp_path)], list(map(str, tmp_path.iterdir()))):
        found = sorted(path.name for path in recordings_among(names, tmp_path / "out"))
        assert found == ["array.sigmf-collection", "meta0.dat", "pair.sigmf-meta"]


class Fatal:
    """Ends the process that unpickles it, as a crash would."""

    def __reduce__(self):
        return os._exit, (9,)


def test_a_process_that_dies_costs_only_its_own_recording(tmp_path):
    jobs = [batch_jobs.Job(tmp_path / name, [], options, None) for name, options in (("a", {"x": Fatal()}), ("b", {}))]
    first, second = batch_jobs.run_locally(jobs, 1)
    assert "died with status 9" in first["message"] and "died" not in second["message"]


def test_a_cluster_finishes_the_recordings_of_a_worker_that_dies(campaign, tmp_path):
    distributed, psutil = pytest.importorskip("distributed"), pytest.importorskip("psutil")

    class DieOnce(distributed.WorkerPlugin):
        def transition(self, key, start, finish, **details):
            if finish == "executing" and not os.path.exists(tmp_path / "died"):
                (tmp_path / "died").mkdir()
                os._exit(9)

    loopback = {"dashboard": False, "dashboard_address": "127.0.0.1:0"}
    workers = {"n_workers": 2, "threads_per_worker": 1, "host": "127.0.0.1", "local_directory": str(tmp_path)}
    with (
        distributed.LocalCluster(**workers, dashboard_address=None, scheduler_kwargs=loopback) as cluster,
        distributed.Client(cluster, set_as_default=False) as client,
    ):
        family = map(psutil.Process, [os.getpid(), *client.run(os.getpid).values()])
        listening = {each.laddr.ip for one in family for each in one.net_connections() if each.status == "LISTEN"}
        assert listening == {"127.0.0.1"}
        client.register_plugin(DieOnce())
        assert batch(campaign, "--scheduler", cluster.scheduler_address) == 2
    assert (tmp_path / "died").exists()
    assert statuses(campaign) == EXPECTED


def test_a_scheduler_that_does_not_answer_is_bad_input(campaign, capsys, monkeypatch):
    pytest.importorskip("distributed")
    monkeypatch.setattr(batch_jobs, "CONNECT_TIMEOUT_S", 0.3)
    with socket.socket() as ours:
        ours.bind(("127.0.0.1", 0))
        assert batch(campaign, "--scheduler", f"tcp://127.0.0.1:{ours.getsockname()[1]}") == 2
    assert "cannot reach a Dask scheduler" in capsys.readouterr().err
