"""The flowgraphs that the commands run, and the sinks that only they use."""
