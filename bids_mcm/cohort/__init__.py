"""The fascicles that a cohort shares, and each run's fractions along them."""
