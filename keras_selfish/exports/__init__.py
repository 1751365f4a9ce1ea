"""The repaired data, written in the form in which it came."""
