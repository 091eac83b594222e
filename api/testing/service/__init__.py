"""Whole apps with their real handlers: what failures, overlaps and orders leave behind."""
