"""From IQ samples to OFDM symbols: frame timing, carrier offset and sample clock."""
