"""Filters, windows and robust statistics of fixed shape. Nothing here knows about hearts."""
