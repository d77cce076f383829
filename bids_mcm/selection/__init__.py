"""From the candidates of a voxel to one answer."""
