"""What every package shares: settings, errors, logging, typed JSON and threads."""
