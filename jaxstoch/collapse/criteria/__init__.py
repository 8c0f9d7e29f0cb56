"""The criteria of collapse, one to a file or a folder."""
