"""Outcome models: cross-fitted regressions."""
