"""One server's parts, and what guards them."""
