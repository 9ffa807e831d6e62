"""Our receivers beside GNU Radio's own, on the same samples."""
