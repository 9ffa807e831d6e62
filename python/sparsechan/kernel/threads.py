"""How many threads to use. Results never depend on it."""

import os


def thread_count() -> int:
    """How many threads may be used: SPARSECHAN_THREADS, or else as many as the chain has use for on several cores."""
    if setting := os.environ.get("SPARSECHAN_THREADS"):
        if not setting.strip().isdecimal():
            raise ValueError(f"SPARSECHAN_THREADS must be a whole number, not {setting!r}")
        return max(int(setting), 1)
    cores = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1
    return cores + 1 if cores > 1 else 1  # The spare one fills the time in which another waits for its input.
