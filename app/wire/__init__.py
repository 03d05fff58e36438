"""The shapes of messages, and their way in and out."""
