"""The steps of the group level that compare people."""
