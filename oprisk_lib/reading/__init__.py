"""Any file as a clean table: encodings, sheets, headers, numbers and dates."""
