"""The outcome and its design: what users write, how it is read, and who is at risk when."""
