"""The metric of `srkcd_kronecker`, which evens out the variance of the gradient's changes."""
