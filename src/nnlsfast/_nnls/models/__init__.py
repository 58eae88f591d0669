"""Models that solve the core problem repeatedly, in compiled code on the CPU."""
