"""The kinds of label. Each knows its own storage, summary, strata and verdicts."""
