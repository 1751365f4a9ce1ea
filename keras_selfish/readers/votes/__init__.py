"""Several annotators' votes: from a table, a labelling tool's export or a Python object to the rows of the data."""
