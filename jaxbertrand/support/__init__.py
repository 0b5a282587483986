"""Input checks, labels, size limits and printing, shared by every layer."""
