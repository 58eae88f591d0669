"""Devices. The layers above write each formula once, as a kernel, and a backend runs it."""
