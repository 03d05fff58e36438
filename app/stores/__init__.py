"""Where sessions are kept: SQLite by default, Redis for replicas."""
