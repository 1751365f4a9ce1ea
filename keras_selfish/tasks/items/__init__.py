"""One recipe for every kind of label on features. A kind supplies a `Reduction` to the core, and its outputs."""
