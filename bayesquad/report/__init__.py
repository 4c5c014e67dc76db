"""A finished run as one page for a reader who does not know the method."""

from .page import write_report

__all__ = ["write_report"]
