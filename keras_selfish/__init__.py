"""Repair wrong labels with Selfish Evolution."""

__version__ = "0.1.0"
