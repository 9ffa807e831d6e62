"""The convolutional code 133, 171, 165 (octal): terminated, tail-biting or endless, and perhaps punctured."""

from dataclasses import dataclass
from functools import cache

import numpy as np

from sparsechan.arrays import FloatArray, IntArray
from sparsechan.kernel.viterbi import GENERATORS, MAX_RATIO, MEMORY, OPEN, TAIL_BITING, TERMINATED, viterbi

# Input bits that an endless code's decoder looks back and ahead. At rate 7/8 paths take over a hundred to merge.
DECISION_DEPTH = 192
SHORT_WORD_BITS = 64  # Up to here one product with the generator matrix is quicker than a step for each tap.


@dataclass(frozen=True)
class ConvolutionalCode:
    """At rate 1/2 or 1/3: it has the first two or three `outputs`."""

    outputs: int

    def encode(self, bits: IntArray, tail_biting: bool = False) -> IntArray:
        """Return the outputs for each of `bits[..., bit]` in turn, from state zero or from the word's last state."""
        count = bits.shape[-1]
        if tail_biting and count <= SHORT_WORD_BITS:
            return (bits.astype(np.float32) @ _tail_biting_matrix(self, count)).astype(bits.dtype) & 1
        return self._encode(bits, tail_biting)

    def _encode(self, bits: IntArray, tail_biting: bool) -> IntArray:
        count = bits.shape[-1]
        inputs = np.concatenate([bits[..., np.arange(-MEMORY, 0) % count] * tail_biting, bits], axis=-1)
        coded = np.zeros((self.outputs, *bits.shape), bits.dtype)
        for output, generator in zip(coded, GENERATORS, strict=False):
            for tap in range(MEMORY + 1):
                if generator >> tap & 1:
                    output ^= inputs[..., tap : tap + count]
        return np.stack(list(coded), axis=-1).reshape(*bits.shape[:-1], len(coded) * count)

    def decode(self, ratios: FloatArray, places: IntArray, firsts: IntArray, counts: IntArray) -> IntArray:
        """Decode words that end in six zeros. Return their bits one after the other, each filled up to whole bytes.

        Each row of `ratios[row, width]` holds the next outputs at `places`, as from `depunctured`. The words start at
        the rows `firsts`, and have `counts` input bits.
        """
        words = np.column_stack([firsts * (len(places) // self.outputs), counts])
        return viterbi(ratios, places, words, self.outputs, TERMINATED, 1)

    def decode_tail_biting(self, soft: FloatArray, paths: int = 1) -> tuple[IntArray, FloatArray]:
        """Return the bits of the likeliest `paths` through each of `soft[word, output]`, and their correlations.

        They are [word * paths, bit], and each word's best comes first. `soft` may have any scale.
        """
        if soft.ndim != 2 or not soft.shape[1] or soft.shape[1] % self.outputs:
            raise ValueError(f"soft must have the shape [word, {self.outputs} x bits], not {soft.shape}")
        soft, count = np.where(np.isfinite(soft), soft, 0), soft.shape[1] // self.outputs
        ratios = soft / (abs(soft).max(initial=0) or 1) * MAX_RATIO
        words = np.column_stack([count * np.arange(len(soft)), np.full(len(soft), count)])
        bits = viterbi(ratios, np.arange(soft.shape[1]), words, self.outputs, TAIL_BITING, paths)
        bits = bits.reshape(len(soft) * paths, -(-count // 8) * 8)[:, :count]
        coded = self.encode(bits, tail_biting=True).reshape(len(soft), paths, soft.shape[1])
        return bits, (2 * (coded @ soft[..., None])[..., 0] - soft.sum(axis=1, keepdims=True)).ravel()


@cache
def _tail_biting_matrix(code: ConvolutionalCode, count: int) -> FloatArray:
    return code._encode(np.eye(count, dtype=np.uint8), tail_biting=True).astype(np.float32)


class EndlessDecoder:
    """Decodes a code that never returns to a known state, row by row. The arguments are those of `decode`."""

    def __init__(self, code: ConvolutionalCode, places: IntArray, width: int) -> None:
        self._outputs, self._places = code.outputs, places
        self._bits = len(places) // code.outputs
        if self._bits < 2 * DECISION_DEPTH:
            raise ValueError(f"a row must hold at least {2 * DECISION_DEPTH} input bits, not {self._bits}")
        self._last, self._early = np.zeros((1, width), np.float32), DECISION_DEPTH

    def push(self, ratios: FloatArray) -> IntArray:
        """Take the next `ratios[row, width]`, and return the bits up to DECISION_DEPTH before their end."""
        ratios, count = np.concatenate([self._last, ratios]), self._bits + 2 * DECISION_DEPTH
        firsts = self._bits * np.arange(1, len(ratios)) - 2 * DECISION_DEPTH
        words = np.column_stack([firsts, np.full(len(firsts), count)])
        bits = viterbi(ratios, self._places, words, self._outputs, OPEN, 1).reshape(-1, -(-count // 8) * 8)
        bits = bits[:, DECISION_DEPTH : DECISION_DEPTH + self._bits].ravel()[self._early :]
        self._last, self._early = ratios[-1:].copy(), 0 if len(firsts) else self._early
        return bits


def depunctured(sent: IntArray, pattern: str, width: int) -> IntArray:
    """Return the place of each of the coder's outputs in a row of `width` ratios.

    Those that the cyclic `pattern` marks with 1 are at the places `sent`, and the others get the place `width`.
    """
    kept = np.tile(np.array(list(pattern)) == "1", len(sent) // pattern.count("1"))
    places = np.full(len(kept), width, np.int32)
    places[kept] = sent
    return places
