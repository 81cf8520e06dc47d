"""The `srinv` command: options, inputs and reports. No mathematics."""
