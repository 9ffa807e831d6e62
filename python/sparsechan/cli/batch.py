"""`sparsechan batch`: replay many recordings and write one table."""

import argparse
import hashlib
import inspect
import os
import sys
from collections import Counter
from collections.abc import Iterator
from contextlib import closing
from pathlib import Path
from typing import Any

from sparsechan.checks import whole_number
from sparsechan.cli import BAD_INPUT, DONE, NO_SIGNAL
from sparsechan.cli.batch_jobs import FAILED, FOUND, NOT_FOUND, Job, run_locally, run_on_cluster
from sparsechan.cli.batch_journal import Journal
from sparsechan.cli.input_flags import add_input_flags
from sparsechan.cli.replay import add_receiver_flags
from sparsechan.estimation.methods.lookup import find_method, is_built_in
from sparsechan.recording.finding import recordings_among, stamp
from sparsechan.standards import load_waveform, preset_name

MAX_JOBS = 1024
# The arguments that do not change a recording's result.
NOT_SETTINGS = ("files", "out", "jobs", "scheduler", "force", "run")


def add_arguments(parser: argparse.ArgumentParser) -> None:
    add_input_flags(parser, "recordings, or folders of them; each file is replayed by itself")
    add_receiver_flags(parser)
    add = parser.add_argument_group("the campaign").add_argument
    add("--out", metavar="DIR", type=Path, required=True, help="write summary.csv here; a rerun skips what is finished")
    add("--reports", action="store_true", help="also write each recording's channel file and report")
    add("--jobs", metavar="N", type=int, help="how many to replay at once; by default, one for each core")
    add("--scheduler", metavar="ADDRESS", help="run on the Dask cluster at this address, which must see the same files")
    add("--force", action="store_true", help="forget earlier results in DIR, and replay everything")


def run(arguments: argparse.Namespace) -> int:
    folder = arguments.out.expanduser().absolute()
    cores = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1
    at_once = cores if arguments.jobs is None else whole_number("--jobs", arguments.jobs, 1, MAX_JOBS)
    options = _options(arguments)
    paths = recordings_among(arguments.files, skip=folder)
    with closing(Journal(folder, _settings(options), arguments.force)) as journal:
        jobs = [Job(path, stamp(path), options, folder / _name(path) if arguments.reports else None) for path in paths]
        waiting = [job for job in jobs if not journal.has_finished(job)]
        if len(waiting) < len(jobs):
            print(f"Skipping {len(jobs) - len(waiting)} of {len(jobs)} recordings, which are finished", file=sys.stderr)
        if waiting:
            cluster = arguments.scheduler
            with closing(run_on_cluster(waiting, cluster) if cluster else run_locally(waiting, at_once)) as results:
                _collect(results, len(waiting), journal)
        counts = Counter(journal.results[str(job.path)]["status"] for job in jobs)
    print(f"{counts[FOUND]} with a signal, {counts[NOT_FOUND]} without, {counts[FAILED]} failed: {journal.table}")
    return BAD_INPUT if counts[FAILED] else DONE if counts[FOUND] else NO_SIGNAL


def _options(arguments: argparse.Namespace) -> dict[str, Any]:
    """Return what each replay takes. A mistake that every one of them would meet is refused here, once."""
    options = {name: value for name, value in vars(arguments).items() if name not in NOT_SETTINGS}
    load_waveform(arguments.waveform, **dict(arguments.settings))
    find_method(arguments.method)
    return options | {
        "waveform": preset_name(arguments.waveform) or str(Path(arguments.waveform).expanduser().absolute())
    }


def _settings(options: dict[str, Any]) -> dict[str, Any]:
    """As `options`, with a waveform file's content instead of its name, and with the code of a user's own method."""
    if not is_built_in(options["method"]):
        source = getattr(inspect.getmodule(find_method(options["method"])), "__file__", None)
        options = options | {"method_source": source and hashlib.sha256(Path(source).read_bytes()).hexdigest()}
    if preset_name(options["waveform"]):
        return options
    return options | {"waveform": "sha256:" + hashlib.sha256(Path(options["waveform"]).read_bytes()).hexdigest()}


def _name(path: Path) -> str:
    """A folder's name that differs between recordings of the same name in different places."""
    return f"{path.stem[:50]}-{hashlib.sha256(os.fsencode(path)).hexdigest()[:8]}"


def _collect(results: Iterator[dict[str, Any]], count: int, journal: Journal) -> None:
    for done, result in enumerate(results, 1):
        journal.add(result)
        outcome = result["message"] if result["status"] == FAILED else f"{result['file']}: {result['status']}"
        print(f"[{done}/{count}] {outcome}", file=sys.stderr)
