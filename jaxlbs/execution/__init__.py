"""Running the core: precision, padding, chunks, threads, devices and progress."""
