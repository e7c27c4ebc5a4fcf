"""Monte Carlo studies: grids, checkpoints, summaries and paired comparisons."""
