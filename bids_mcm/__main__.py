from bids_mcm.cli import entry_point

entry_point()
