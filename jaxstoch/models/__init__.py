"""Models of inflation, as pytrees of their parameters."""
