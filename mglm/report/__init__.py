"""Reports. Each is one HTML file, with its pictures inside it, no scripts, and every user's text escaped."""
