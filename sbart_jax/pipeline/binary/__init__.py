"""A run with `--binary`, which measures both stars of a double-lined binary."""
