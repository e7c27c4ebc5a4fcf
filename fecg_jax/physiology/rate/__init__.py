"""The steps of `heart_rate`: clean the intervals, then find the baseline, the events and the variability."""
