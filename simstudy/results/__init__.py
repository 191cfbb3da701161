"""Finished results: those of a run, and those made elsewhere."""
