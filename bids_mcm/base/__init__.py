"""What every part shares: settings, errors, notices, the journal and typed JSON."""
