"""From the arguments of `update` to a gradient at any point."""
