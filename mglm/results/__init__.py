"""What a fit returns to the user: immutable, without rows of data, and readable when printed."""
