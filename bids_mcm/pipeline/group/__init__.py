"""The group level: the order of its work, and the steps that store it."""
