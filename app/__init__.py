"""Wire schemas, sessions, stores, routes, dashboard, command line and file readers."""
