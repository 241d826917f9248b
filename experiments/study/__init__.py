"""The parts of `experiments.efficiency`: problems, methods, runs, tuning and reports."""
