"""The command: options in, one library call, a summary out."""
