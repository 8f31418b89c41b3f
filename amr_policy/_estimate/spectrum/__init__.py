"""Errors of fields whose elements differ in order, and the prospects of changing those orders."""
