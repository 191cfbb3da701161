"""The version of simstudy."""

__version__ = "0.3.0"
