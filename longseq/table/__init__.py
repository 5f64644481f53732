"""From a DataFrame and a formula to checked numbers."""
