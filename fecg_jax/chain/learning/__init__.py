"""What the judge has learnt: its features, its two small networks, and their fitting."""
