"""What a command shows: reports, plots, scores, warnings and exit statuses."""
