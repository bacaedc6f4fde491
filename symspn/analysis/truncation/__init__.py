"""Truncation: an unbounded net is solved on a finite region, which grows until what lies beyond it is negligible."""
