"""Results on disk: saving and loading them, analysing batches of files, and scoring folders."""
