"""A transmitter, fading channels and a radio's impairments, for trying a receiver without one."""

from sparsechan.submodules import on_first_use

__getattr__ = on_first_use(__name__)
