"""The one receive chain, which `Receiver`, the `receiver` block and the separate blocks all drive.

stream    a radio's samples, gaps and clock, through the synchroniser to OFDM symbols
stages    channel estimation, equalization and decoding
bursts    the estimator where headers say what bursts hold, with `feedback` from their decoder
chain     all of them in a row, and `pipeline` gives each a thread
"""

from sparsechan.submodules import on_first_use

__getattr__ = on_first_use(__name__)
