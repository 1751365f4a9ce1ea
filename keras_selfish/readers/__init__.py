"""Every form of input, read into one `Dataset`."""
