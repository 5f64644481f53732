"""What an analyst gets: estimates, tests, contrasts, predictions and curves."""
