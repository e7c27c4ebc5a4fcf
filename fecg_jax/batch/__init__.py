"""Batches of files: a results folder for each recording, resuming, and the summary tables."""
