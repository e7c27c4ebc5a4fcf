"""Rerun every table and figure of the five papers: ``python -m bench.papers [PAPER ...]``. Plots go to bench/out."""

import sys

from ..common import describe_machine, timed
from . import li2016, limits, recordings, sameni2008, wold2006, zhang2009, zhang_yi2006, zhao2017

PAPERS = {
    module.__name__.split(".")[-1]: module
    for module in (zhang2009, li2016, zhao2017, zhang_yi2006, wold2006, sameni2008, limits, recordings)
}

if unknown := set(sys.argv[1:]) - set(PAPERS):
    sys.exit(f"There is no paper named {unknown.pop()}; choose from {', '.join(PAPERS)}.")
describe_machine()
for name in sys.argv[1:] or PAPERS:
    print(f"\n## {name}")
    print(f"\nThat took {timed(PAPERS[name].main)[0]:.0f} s.")
