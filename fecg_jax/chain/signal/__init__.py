"""Filters, windows and robust statistics with fixed shapes. These are general signal-processing tools."""
