"""Storage functions as a certificate holds them, and their enclosures."""
