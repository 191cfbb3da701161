"""Archiving a study, and verifying that its results can be computed again."""
