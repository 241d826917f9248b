"""The parts of `experiments.benchmark`: workloads, ways to step them, and meters."""
