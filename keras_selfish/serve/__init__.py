"""The live review page: a server on this machine, over the same functions as `review`, `relabel` and `export`."""
