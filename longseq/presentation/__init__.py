"""Results as text for the terminal, in words and figures that the report shares."""
