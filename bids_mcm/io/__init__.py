"""Read and write files, with one reader or writer for each format.

A *run* is one diffusion acquisition, and a *part* is one of its image files. An *upright* array has
the axes nearest to RAS+. A *draft* holds a step's new files until all of them are written.
"""
