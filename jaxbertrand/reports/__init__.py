"""What goes out: comparisons, merger screens, plots and report files."""
