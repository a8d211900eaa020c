"""distla beside its peers: ``python -m workflows.benchmarks --help``."""
