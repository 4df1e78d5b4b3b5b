"""The distribution of one response on particular rows. Each kind may wrap others, so they nest."""
