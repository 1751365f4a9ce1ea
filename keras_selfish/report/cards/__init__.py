"""For each kind of label, what its card shows: a module that supplies the data, and a script that draws it."""
