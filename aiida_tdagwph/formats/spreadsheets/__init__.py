"""Tables of numbers, read from and written for spreadsheets."""
