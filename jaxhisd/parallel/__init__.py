"""A pure function over many inputs: chunks, cores, devices and hosts."""
