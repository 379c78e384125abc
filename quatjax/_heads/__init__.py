"""What the output layers of both frameworks compute from their raw outputs."""
