"""Running any batched solve: precision, padding, chunks, threads, devices and retries."""
