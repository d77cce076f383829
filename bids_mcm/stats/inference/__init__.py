"""Statistics on a table of values by element and person.

An *element* is whatever is tested: a voxel, a fascicle, a tract or a node.
"""
