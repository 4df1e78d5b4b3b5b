"""What actuaries make from a fit: prices of contracts, the risk of a book, and a tariff."""
