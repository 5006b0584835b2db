"""What is estimated after a screen: effects, curves, replication, significance and stability."""
