"""Quality checks of a scan, its gradient table, its mask and its fit.

Each returns a `Notice` for every problem that it finds. `catalogue` lists them all.
"""
