"""Plugins: how they are declared, found, validated and called."""
