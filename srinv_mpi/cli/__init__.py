"""The `srinv` command. It parses a line, calls a public object and reports."""
