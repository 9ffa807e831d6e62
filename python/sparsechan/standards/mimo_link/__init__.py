"""`mimo-link`: packets of the user's own, on one to four streams. docs/link.md describes the format."""

from sparsechan.standards import generic
from sparsechan.standards.interface import Standard
from sparsechan.standards.mimo_link.decoder import PacketDecoder
from sparsechan.standards.mimo_link.framer import frame_grid
from sparsechan.standards.mimo_link.layout import mimo_link
from sparsechan.standards.mimo_link.ledger import PacketLedger

STANDARD = Standard(
    waveform=mimo_link,
    synchroniser=generic.STANDARD.synchroniser,
    decoder=PacketDecoder,
    ledger=PacketLedger,
    frame_grid=frame_grid,
    not_found="no frame was found; both ends need the same settings, but for the constellation and the code rate",
)
