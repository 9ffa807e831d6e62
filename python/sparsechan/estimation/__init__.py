"""From pilots to the channel."""

from sparsechan.submodules import on_first_use

__getattr__ = on_first_use(__name__)
