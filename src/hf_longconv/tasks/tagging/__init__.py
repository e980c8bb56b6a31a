"""A class or numbers for every position of DNA or of a signal."""
