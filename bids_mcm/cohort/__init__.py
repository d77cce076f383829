"""The fascicles that a cohort shares, and each run's fractions along them.

These shared fascicles form a fixel template. The *kernel* is the cohort's single-fibre response,
and a *slot* is a fascicle's position among the L that a voxel can hold.
"""
