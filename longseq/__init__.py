"""Rate ratios and honest intervals for counts in a few long sequences."""
