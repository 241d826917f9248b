"""What the commands share: flags, data, training, sweeps, result files and plots."""
