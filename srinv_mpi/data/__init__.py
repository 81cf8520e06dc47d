"""From users' files to rows on each process, paired by id, and back to output files."""
