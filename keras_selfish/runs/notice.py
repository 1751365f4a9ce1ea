"""What someone should know before they share a run."""

NAME = "fitted-README.txt"
NOTICE = """\
fitted.npz holds rows of your data. Share it only as you would share the data itself.

It can hold hundreds or thousands of rows, as features or pixels and with their labels, the gold rows, and the names
of columns, categories and classes. The .keras models can hold rows too. data/ is a whole copy of the data, and
report.html shows some of its rows.
"""
