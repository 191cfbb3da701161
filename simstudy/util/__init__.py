"""Errors, wording, options, processes and progress. These know nothing of studies."""
