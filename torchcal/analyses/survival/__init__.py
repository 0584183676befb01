"""Risks and restricted means, from censored times to an event."""
