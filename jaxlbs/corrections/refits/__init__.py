"""What the corrections that solve the estimating equations share: β, H and their influences."""
