"""Fits side by side: at the end of a sweep, and in `longseq compare`."""

from longseq.comparison.terminal import side_by_side

__all__ = ["side_by_side"]
