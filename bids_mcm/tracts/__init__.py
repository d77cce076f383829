"""Named tracts: their bundles, the fascicles that belong to each, tracking, and lesions."""
