"""Turn a signal into a series of beats, with matched filters, their evidence, and a hidden semi-Markov model."""
