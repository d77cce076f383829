"""From what is known of each run, and the terms of a command, to a design matrix.

No file is read here.
"""
