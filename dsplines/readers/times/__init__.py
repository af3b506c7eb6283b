"""Dates and times, which sort the rows of a table into layers."""
