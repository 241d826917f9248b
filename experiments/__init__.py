"""Scripts that reproduce the paper and measure the library. Run from a checkout."""
