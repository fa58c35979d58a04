"""From a file or a frame to checked arrays. Nothing here imports JAX."""
