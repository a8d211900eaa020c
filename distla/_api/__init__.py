"""The public functions: signatures, contracts and validation."""
