"""Named tracts: their bundles, the fascicles that belong to each, tracking, and lesions.

A *bundle* is an atlas's streamlines of one tract. A *fascicle* is a fibre population within one
voxel (a fixel). A point's *place* is its position along its tract, from 0 to 1, and a *node* is one
of a tract's 20 segments.
"""
