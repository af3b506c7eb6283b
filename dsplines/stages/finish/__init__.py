"""Last: corrections along lines, residuals, the report and the store."""
