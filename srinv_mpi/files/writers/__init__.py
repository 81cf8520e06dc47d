"""One appending writer for each output format."""
