"""What `auto` adds to the tracker where transmitters overlap, as cells do, or pause their pilots."""
