"""Models that solve the core problem repeatedly. All are compiled, and serve the CPU and CUDA alike."""
