"""Collecting some rows of a frame from the chunks in which they come."""

import numpy as np


class Gatherer:
    """For the consecutive `rows`. A chunk that does not follow on from the last starts them again."""

    def __init__(self, rows: range) -> None:
        self.rows, self._next = rows, -1
        self._parts: list[list[np.ndarray]] = []

    def push(self, first: int, *arrays: np.ndarray) -> list[np.ndarray] | None:
        """Take `arrays[symbol, ...]` from row `first` on. Return the rows once they are whole, maybe as views."""
        rows, stop = self.rows, first + len(arrays[0])
        follows, self._next = first == self._next, -1
        if stop <= rows.start or first >= rows.stop or (first > rows.start and not follows):
            return None
        parts = [array[max(rows.start - first, 0) : rows.stop - first] for array in arrays]
        earlier = self._parts if first > rows.start else []
        if stop < rows.stop:
            self._parts, self._next = [*earlier, [part.copy() for part in parts]], stop
            return None
        return [np.concatenate(own) for own in zip(*earlier, parts, strict=True)] if earlier else parts
