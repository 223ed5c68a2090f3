"""The papers' comparisons, repeated at CPU size."""
