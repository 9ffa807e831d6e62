"""The measurements behind docs/nr.md."""
