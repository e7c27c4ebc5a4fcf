"""Monte Carlo studies on the host: grids, summaries and checkpoints."""
