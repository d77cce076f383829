"""What is one patient's own: damage to the brain, and the course of their tracts."""
