"""The HTML report: `page.py` renders it, and the other modules say what goes in it."""
