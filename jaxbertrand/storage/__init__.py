"""Objects in files of a versioned format, with no pickle."""
