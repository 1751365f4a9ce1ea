"""The run folder: its inputs, rounds and steps, and which files are its own."""
