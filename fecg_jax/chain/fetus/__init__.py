"""The papers' methods on real recordings: from raw leads to the fetal source and its beats."""
