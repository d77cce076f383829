"""Compare one piece of evidence with another.

`catalogue` lists every check; the rest work on arrays or on one scan.
"""
