"""The experiments of the four papers behind the published methods: `python -m benchmarks.papers`."""
