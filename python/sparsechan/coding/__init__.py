"""Forward error correction, checksums and interleavers. A soft bit is a log-likelihood ratio; positive means 1."""
