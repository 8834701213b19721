"""All exchange between ranks."""
