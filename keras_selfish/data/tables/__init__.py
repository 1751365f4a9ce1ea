"""Text files and spreadsheets, read as cells."""

from keras_selfish.data.tables.table import Table, read_table, write_table

__all__ = ["Table", "read_table", "write_table"]
