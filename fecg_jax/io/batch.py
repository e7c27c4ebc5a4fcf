"""Where users find the batch's two names."""

from ..batch.folders import Outcome, analyze_files

__all__ = ["Outcome", "analyze_files"]
