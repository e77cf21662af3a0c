"""The stages run from the host, on a recording of any length, by programs that are kept."""
