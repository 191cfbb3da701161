"""The results folder. It needs neither plugins nor dask."""
