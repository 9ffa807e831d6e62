"""Judging estimates: the scores behind `compare`, and the link behind `demo`."""

from sparsechan.submodules import on_first_use

__getattr__ = on_first_use(__name__)
