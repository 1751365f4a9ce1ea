"""The default primary and evolution-to-label models."""
