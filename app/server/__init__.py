"""The application, and the process that runs it."""
