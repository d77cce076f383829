"""From a voxel's fitted candidates to one answer, by each selection method."""
