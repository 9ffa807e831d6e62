"""From received symbols and a channel estimate to data cells and soft bits."""
