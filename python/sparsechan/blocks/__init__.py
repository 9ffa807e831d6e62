"""The GNU Radio adapters: the only package that imports gnuradio. `gnuradio.sparsechan` gathers the blocks."""
