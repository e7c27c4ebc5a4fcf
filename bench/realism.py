"""Compare the simulator with real recordings. Every figure is measured from the signals, in the same way for both."""

import warnings
from collections.abc import Iterable, Iterator

import numpy as np
from scipy import signal
from scipy.stats import trim_mean

import fecg_jax as fj

from . import cases
from .cases import Case
from .common import describe_machine, table, warm

BANDS = ((1, 5), (5, 15), (15, 40), (60, 90))  # hertz
KEYS = 24


def mean_complex(x: np.ndarray, beats: np.ndarray, fs: float, reach: float) -> np.ndarray:
    offsets = np.arange(-round(reach * fs), round(reach * fs) + 1)
    inside = beats[(beats >= offsets[-1]) & (beats < x.shape[1] - offsets[-1])]
    return np.asarray(trim_mean(signal.detrend(x[:, inside[:, None] + offsets]), 0.1, axis=1))


def width_ms(shape: np.ndarray, fs: float) -> float:
    """The milliseconds that contain the middle 90% of a complex's squared slope."""
    done = np.cumsum(np.sum(np.diff(shape) ** 2, axis=0))
    return float(np.diff(np.interp([0.05, 0.95], done / done[-1], np.arange(len(done))))[0] * 1000 / fs)


def figures(case: Case) -> list[float]:
    """Measure one recording.

    The maternal beats come from the chain. The fetal beat is averaged on the residual after the maternal ECG is
    subtracted. The noise is what remains after the fetal beats are subtracted too.
    """
    analysis, fs = fj.analyze(case.signals, case.fs), case.fs
    x = signal.sosfiltfilt(signal.butter(2, (1, 100), "bandpass", fs=fs, output="sos"), fj.io.fill_gaps(case.signals))
    if len(analysis.maternal_beats) < 5:
        return [np.nan] * (6 + len(BANDS))
    singular = np.linalg.svd(mean_complex(x, analysis.maternal_beats, fs, 0.3), compute_uv=False)
    hers, child = (
        mean_complex(x, analysis.maternal_beats, fs, 0.08),
        mean_complex(analysis.fetal_ecg, case.beats, fs, 0.04),
    )
    pulses = np.bincount(case.beats, minlength=x.shape[1])[: x.shape[1]]
    rest = analysis.fetal_ecg - [signal.oaconvolve(pulses, row, "same") for row in child]
    hertz, density = signal.welch(rest, fs, nperseg=round(fs), average="median")
    noise = [np.median(np.sqrt(density[:, (hertz >= low) & (hertz < high)].mean(axis=1))) for low, high in BANDS]
    sizes = [np.median(np.ptp(shape, axis=1)) for shape in (hers, child)]
    return [*singular[1:3] / singular[0], *sizes, width_ms(hers, fs), width_ms(child, fs), *noise]


def row(name: str, many: Iterable[Case]) -> list[str]:
    quartiles = np.nanquantile([figures(case) for case in many], [0.5, 0.25, 0.75], axis=0).T
    return [name, *("{:g} ({:g} to {:g})".format(*(float(f"{one:.2g}") for one in cell)) for cell in quartiles)]


def simulated(leads: int, **options: object) -> Iterator[Case]:
    for key in range(KEYS):
        made = fj.simulate.abdominal(key, 15, 500, leads, **options)  # type: ignore[arg-type]
        yield Case("simulated", np.asarray(made.signals), made.fs, made.fetal_beats, True)


def main() -> None:
    describe_machine()
    warnings.simplefilter("ignore")
    sources = {
        "NInFEA, 24 leads, weeks 21 to 27": (cases.of_leads(case, range(24)) for case in cases.annotated("ninfea")),
        "`weeks=24`, a grid of 24": simulated(24, weeks=24, electrodes=fj.simulate.grid(6, 4)),
        "CinC 2013, 4 leads": cases.annotated("cinc2013"),
        "`weeks=39`, 4 leads": simulated(4, weeks=39),
        "FECGSYN, 32 leads": (case for case in cases.annotated("fecgsyn") if case.name.startswith("plain")),
        "without `weeks`, 24 leads": simulated(24),
    }
    header = (
        "",
        "Maternal 2nd singular value",
        "3rd",
        "Maternal QRS (µV)",
        "Fetal (µV)",
        "Maternal QRS (ms)",
        "Fetal (ms)",
    )
    noise = [f"Noise, {low} to {high} Hz (µV/√Hz)" for low, high in BANDS]
    table("Median, and quartiles", (*header, *noise), (row(name, many) for name, many in sources.items()))
    times = [1000 * warm(fj.simulate.abdominal, 0, weeks=weeks)[0] for weeks in (None, 30)]
    table("A minute of four leads at 1 kHz", ("Plain (ms)", "Physical (ms)"), [times])


if __name__ == "__main__":
    main()
