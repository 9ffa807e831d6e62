"""The Qt sink's window."""
