"""The version of simstudy."""

__version__ = "0.4.0"
