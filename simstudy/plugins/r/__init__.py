"""Plugins in R. One R process runs beside each sandbox, and values cross in R's binary form."""
