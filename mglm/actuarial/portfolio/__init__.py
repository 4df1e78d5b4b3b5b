"""What users do with a fit on new rows: premiums with their errors, simulation, and risk."""
