"""The steps in order."""

from collections.abc import Callable
from dataclasses import replace
from typing import Any

import numpy as np
from jax import Array

from ..core.method import Method
from .settings import Settings
from .step1_condition import Frame, condition
from .step2_mother import find_mother
from .step3_cancel import cancel
from .step5_choose import search
from .step6_refine import apart_from, refine, scene_of
from .step7_judge import judge
from .step8_restore import Detection, restore
from .tools.signals import lenient


@lenient
def run(
    call: Callable[..., Any], fetuses: int, x: Array, frame: Frame, method: Method, settings: Settings
) -> Detection:
    """One frame of a recording to beats. ``call(step, *arguments)`` runs a step, so the host can compile them apart."""
    leads = call(condition, x, frame, settings)
    mother = call(find_mother, leads, settings)
    remainder = call(cancel, leads, mother.beats, settings)
    scene = call(scene_of, remainder, settings)
    rough = call(search, scene, method, np.bool_(fetuses > 1), settings)  # it calls step 4 where it needs to
    fetus = call(refine, scene, rough, settings)
    ruling = call(judge, remainder, fetus, mother, None, settings)
    if fetuses == 1:
        return call(restore, frame, leads, mother, remainder, fetus, ruling)

    # A twin is sought without the first fetus, which is then refined and judged again without the twin.
    rest = call(apart_from, remainder, fetus, fetus.beats)
    scene = call(scene_of, rest, settings)
    twin = call(refine, scene, call(search, scene, method, np.bool_(True), settings), settings)
    second = call(judge, rest, twin, mother, fetus.beats, settings)
    rest = call(apart_from, remainder, twin, second.believed)
    fetus = call(refine, call(scene_of, rest, settings), fetus.beats, settings)
    first = call(restore, frame, leads, mother, remainder, fetus, call(judge, rest, fetus, mother, None, settings))
    return replace(first, twin=call(restore, frame, leads, mother, remainder, twin, second))
