from . import cancellers as cancellers
from . import io as io
from . import methods as methods
from . import metrics as metrics
from . import pipeline as pipeline
from . import report as report
from . import simulate as simulate
from . import steps as steps
from .analysis.analyze import analyze as analyze
from .analysis.delineation import delineate as delineate

# from .analysis.heart_rate import HeartRate as HeartRate
# from .analysis.heart_rate import heart_rate as heart_rate
from .analysis.monitor import Monitor as Monitor
from .analysis.result import Analysis as Analysis
from .chain.chain import Chain as Chain
from .chain.detect import detect as detect
from .chain.detection import Detection as Detection
from .chain.waves import Delineation as Delineation
from .core.lag import Lag as Lag
from .core.method import Method as Method
from .core.results import Extraction as Extraction
from .core.results import Grid as Grid
from .core.results import Separation as Separation
from .core.status import Status as Status
from .core.whitening import Whitened as Whitened
from .core.whitening import whiten as whiten
from .fetus.extraction import FetalSource as FetalSource
from .fetus.extraction import extract_fetus as extract_fetus
from .fetus.preprocessing import Preprocessed as Preprocessed
from .fetus.preprocessing import preprocess as preprocess
from .solve.deflation import Stage as Stage
from .solve.deflation import back_project as back_project
from .solve.deflation import deflate as deflate
from .solve.extraction import extract as extract
from .solve.extraction import learning_curve as learning_curve
from .solve.grid import sweep as sweep
from .solve.priors import delays_from_beats as delays_from_beats
from .solve.priors import estimate_tau as estimate_tau
from .solve.priors import reference_from_beats as reference_from_beats
from .solve.priors import reference_from_period as reference_from_period
from .solve.separation import separate as separate
from .studies.comparison import compare as compare
from .studies.store import load_study as load_study
from .studies.study import monte_carlo as monte_carlo
from .studies.summary import summarize as summarize

__version__: str
