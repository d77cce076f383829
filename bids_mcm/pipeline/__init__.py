"""What a command runs, in which order, and what it keeps."""
