"""Whitening, contrasts, lagged statistics, the fixed-point loop and its derivative, and the result types."""
