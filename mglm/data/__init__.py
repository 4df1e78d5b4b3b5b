"""Sources of rows. Every pass over data is a function of one block, whose results add up."""
