"""The learned part of the judge: its features, its two classifiers, and how they are fitted and stored."""
