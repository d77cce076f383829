"""What a cohort shares, and what one run measures along it: fascicles, kernel, fractions and
tracts, on arrays.
"""
