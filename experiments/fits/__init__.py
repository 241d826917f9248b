"""The parts of `experiments.nist`: its files and its models."""
