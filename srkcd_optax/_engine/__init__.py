"""What the automatic optimizers share."""
