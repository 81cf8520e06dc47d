"""One module for each output format. Each has `appending`, a context that gives an `Append`."""
