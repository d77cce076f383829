"""The methods that a registration's record names, besides the file of a transform."""

BY_DIRECTIONS = "affine and diffeomorphic, by fibre directions and image"
BY_IMAGE = "affine and diffeomorphic, by image"
NOT_NEEDED = "none needed"
GIVEN = "given with the dataset"  # how a reference notes any method that is not our own
