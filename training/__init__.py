"""The training of the judge that comes with the package. Run it with `python -m training`."""
