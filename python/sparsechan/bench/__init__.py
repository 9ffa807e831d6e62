"""The measurements behind `sparsechan bench`."""
