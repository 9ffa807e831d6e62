"""From IQ samples to OFDM symbols: frame timing, carrier frequency offset (CFO) and sample clock."""
