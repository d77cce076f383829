"""Speed, memory and accuracy, measured beside a peer or a known truth."""
