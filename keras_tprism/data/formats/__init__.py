"""A reader for each format, which yields chunks of facts, and the detection of a file's format."""
