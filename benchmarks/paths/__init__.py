"""The figures in docs/paths.md."""
