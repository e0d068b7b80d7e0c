"""Files: readers of users' data, saved results, and tables for spreadsheets."""
