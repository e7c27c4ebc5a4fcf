"""Measure the accuracy of `analyze`, with a fetus and without one."""

from ..common import run_parts
from . import no_fetus, recordings, rhythms

PARTS = {
    "hard": recordings.hard_recordings,
    "other": recordings.other_recordings,
    "noise": recordings.against_noise,
    "twins": recordings.twins,
    "unasked": recordings.unasked_twins,
    "live": recordings.live,
    "adults": no_fetus.adults,
    "impostors": no_fetus.second_rhythms,
    "none": no_fetus.noise_and_mothers,
    "alarms": no_fetus.false_alarms,
    "holes": no_fetus.holes,
    "rhythms": rhythms.wrong_rhythms,
    "irregular": rhythms.irregular_rhythms,
    "padding": rhythms.padding,
    "packets": rhythms.lost_packets,
}

if __name__ == "__main__":
    run_parts(__doc__, PARTS)
