"""Judging channels, estimates and pilots: the work behind `compare`, `pilots` and `demo`."""

from sparsechan.submodules import on_first_use

__getattr__ = on_first_use(__name__)
