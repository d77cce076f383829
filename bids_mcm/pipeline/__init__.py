"""What a command runs, in which order, and what it keeps.

The work is divided into *steps*, such as a fit or a registration. Each has a JSON *record* of its
files and of what they were made from, and is skipped while those inputs are unchanged. The
*reference* is a study's fascicle template: the fibre directions of the whole cohort, along which
every scan is measured.
"""
