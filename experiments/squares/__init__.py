"""The contest of `srkcd_gauss_newton`, at equal time."""
