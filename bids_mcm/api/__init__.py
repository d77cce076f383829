"""The Python interface. Its public names are those of `bids_mcm.__all__`."""
