"""The definition of a study: its keys, cells and estimators."""
