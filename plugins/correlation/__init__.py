"""Working correlations."""
