"""Steering a run, to meet a target or to find the worst case."""
