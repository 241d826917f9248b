"""The parts of `experiments.scorecard`: its problems, its variants and its tables."""
