"""The parts of `experiments.pinn`: equations, their solutions, optimizers and reports."""
