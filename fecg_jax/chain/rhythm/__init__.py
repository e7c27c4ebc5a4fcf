"""From a signal to a series of beats: matched filters, their evidence, and a hidden semi-Markov model."""
