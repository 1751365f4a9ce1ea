"""Tables of features and of text: from cells to what a model reads."""
