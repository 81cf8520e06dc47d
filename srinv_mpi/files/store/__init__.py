"""The package's own files: versioned records, run identities and checkpoints."""
