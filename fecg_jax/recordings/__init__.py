"""Leads at one rate: which channels are leads, in what unit, and from the objects that users hold."""
