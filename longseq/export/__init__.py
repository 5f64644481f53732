"""Results as text, spreadsheets, markup and plots, in which the user's text stays text."""
