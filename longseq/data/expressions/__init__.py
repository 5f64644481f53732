"""The arithmetic inside a formula, as in `I(date >= switch)`: R's rules, on columns with their real types."""
