"""Replay a batch's recordings, in processes on this machine or on a Dask cluster."""

import argparse
import importlib
import multiprocessing
import os
import signal
import sys
from collections.abc import Generator, Sequence
from dataclasses import dataclass
from multiprocessing.connection import Connection, wait
from pathlib import Path
from typing import Any

from sparsechan.cli.input_flags import recording_from
from sparsechan.cli.replay import replay_from
from sparsechan.report.packets import shortfall
from sparsechan.standards import standard_named

FOUND, NOT_FOUND, FAILED = "ok", "no signal", "error"
CONNECT_TIMEOUT_S = 10
# Imported once for all the processes.
REPLAY_MODULES = ("sparsechan.blocks.flowgraphs.replay", "scipy.signal", "sigmf")
REPORT_MODULES = ("sparsechan.blocks.flowgraphs.replay_output", "sparsechan.report.figures", "jinja2")


@dataclass(frozen=True)
class Job:
    """One recording, the sizes and dates of its files, the command's options, and any folder for its report."""

    path: Path
    stamp: list[list[int]]
    options: dict[str, Any]
    out: Path | None

    def result(self, status: str, message: str = "", summary: dict[str, Any] | None = None) -> dict[str, Any]:
        folder = self.out.name if self.out and summary else ""
        outcome = {"status": status, "message": " ".join(message.splitlines()), "folder": folder, "summary": summary}
        return {"file": str(self.path), "stamp": self.stamp, **outcome}

    def failure(self, cause: str) -> dict[str, Any]:
        return self.result(FAILED, cause if str(self.path) in cause else f"{self.path}: {cause}")


def replay_one(job: Job) -> dict[str, Any]:
    """Whatever goes wrong becomes this recording's result."""
    try:
        return _replay(job)
    except Exception as error:
        return job.failure(str(error) if isinstance(error, ValueError | OSError) else repr(error))


def _replay(job: Job) -> dict[str, Any]:
    arguments = argparse.Namespace(files=[job.path], **job.options)
    recording, output = recording_from(arguments), None
    replay = replay_from(arguments, recording)
    if job.out:
        from sparsechan.blocks.flowgraphs.replay_output import ReplayOutput

        output = ReplayOutput(job.out, replay, force=True)  # The folder is the batch's own, from an unfinished try.
    summary = replay.run()
    if output:
        output.finish(summary)
    if summary["found"]:
        return job.result(FOUND, shortfall(summary) or "", summary)
    causes = f"{standard_named(replay.waveform.standard).not_found}; {recording.likely_causes()}"
    return job.result(NOT_FOUND, causes, summary)


def run_locally(jobs: Sequence[Job], at_once: int) -> Generator[dict[str, Any], None, None]:
    """Give each result as it comes. Each recording has its own process, so that a crash costs only that one."""
    importlib.import_module("pmt")  # Without GNU Radio, say so once.
    context = multiprocessing.get_context("forkserver")
    context.set_forkserver_preload([__name__, *REPLAY_MODULES, *(REPORT_MODULES if jobs[0].out else ())])
    waiting, running = list(reversed(jobs)), dict[Any, tuple[Job, Any]]()
    try:
        while waiting or running:
            while waiting and len(running) < at_once:
                job, (receiving, sending) = waiting.pop(), context.Pipe(duplex=False)
                process = context.Process(target=_work, args=(job, sending), daemon=True)
                process.start()
                sending.close()
                running[receiving] = job, process
            for ready in wait(list(running)):
                yield _outcome(ready, *running.pop(ready))
    finally:
        for _, process in running.values():
            process.kill()


def _work(job: Job, sending: Connection) -> None:
    signal.signal(signal.SIGINT, signal.SIG_IGN)  # Ctrl-C is for the parent, which then ends this process.
    os.dup2(2, 1)  # GNU Radio logs to standard output.
    sending.send(replay_one(job))


def _outcome(receiving: Any, job: Job, process: Any) -> dict[str, Any]:
    with receiving:
        try:
            result = receiving.recv()
        except (EOFError, OSError):
            result = None
    process.join()
    return result or job.failure(f"its process died with status {process.exitcode}; it may have run out of memory")


def run_on_cluster(jobs: Sequence[Job], address: str) -> Generator[dict[str, Any], None, None]:
    """As `run_locally`. Dask gives the recordings of a worker that dies to the others."""
    try:
        import distributed
    except ImportError:
        raise ValueError("--scheduler needs Dask; install it with: pip install distributed") from None

    try:
        client = distributed.Client(address, timeout=CONNECT_TIMEOUT_S, set_as_default=False)
    except (OSError, ValueError) as error:
        raise ValueError(f"cannot reach a Dask scheduler at {address} ({error})") from None
    with client:
        if not client.nthreads():
            print("The cluster has no workers yet; waiting for one", file=sys.stderr)
        futures = {client.submit(replay_one, job, pure=False): job for job in jobs}
        for future in distributed.as_completed(futures, loop=client.loop):
            try:
                result = future.result()
            except Exception as error:  # It ended several workers in turn, or the scheduler is gone.
                result = futures[future].failure(f"the cluster could not finish it: {type(error).__name__}: {error}")
            yield result
