"""Reads tables of numbers as people save them, and writes them. Nothing here needs torch."""
