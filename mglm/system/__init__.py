"""What mglm asks of the operating system: threads, a line of progress on the terminal, paths and safe writing."""
