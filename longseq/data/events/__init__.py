"""From a log of events to counts by subject and period."""
