"""What the studies share: the session, its messages, and what it writes."""
