"""What a fit has found in a table, in plain sentences, for its log, the report and `Surrogate.findings`."""
