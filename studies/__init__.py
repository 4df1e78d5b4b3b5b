"""The numerical studies of the four sources, rerun through the public interface. `python -m studies` runs them all."""
