"""A data set, its rows and its splits."""
