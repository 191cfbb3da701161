"""Digests of code, objects and files."""
