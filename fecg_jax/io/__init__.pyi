from ..batch.folders import Outcome as Outcome
from ..batch.folders import analyze_files as analyze_files
from ..batch.saving import save as save
from .annotations import beat_rate as beat_rate
from .annotations import read_beats as read_beats
from .annotations import write_beats as write_beats

# from .datasets import Dataset as Dataset
# from .datasets import read_dataset as read_dataset
from .discovery import find_recordings as find_recordings
from .reader import MAX_VALUES as MAX_VALUES
from .reader import Recording as Recording
from .reader import read as read
from .results import load as load
from .scoring import Scores as Scores
from .scoring import score_files as score_files
from .writer import write as write
