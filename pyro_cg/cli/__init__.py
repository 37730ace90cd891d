"""Arguments in, library calls, messages out."""
