"""Handing a study on: an archive of it, and the proof that its results can be computed again."""
