"""Compare the results of JAX's default device with the CPU's, and then time it. It fails if a result differs."""

import argparse
import faulthandler
import sys
from collections.abc import Callable
from functools import partial

from ..common import parse_parts
from . import comparison, timing

PART_SECONDS = 480  # A part that takes longer ends the run, and shows where it was.
PARTS: dict[str, Callable[[bool], None]] = {
    "methods": partial(comparison.compare, "methods"),
    "chain": partial(comparison.compare, "chain"),
    "sweep": timing.sweep,
    "study": timing.study,
    "recordings": timing.recordings,
}


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--small", action="store_true", help="use small sizes, to rehearse on a CPU")
    options = parse_parts(parser, PARTS)
    for name in options.only:
        faulthandler.dump_traceback_later(PART_SECONDS, exit=True, file=sys.stderr)
        PARTS[name](options.small)
    faulthandler.cancel_dump_traceback_later()


if __name__ == "__main__":
    main()
