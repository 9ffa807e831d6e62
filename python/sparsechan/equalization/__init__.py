"""From received symbols and a channel estimate to equalized resource elements and soft bits."""

from sparsechan.submodules import on_first_use

__getattr__ = on_first_use(__name__)
