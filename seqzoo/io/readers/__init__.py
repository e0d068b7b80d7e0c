"""Readers of files as R, Excel, a cytometer or an agency wrote them."""
