"""The leading terms of the measures, as parameters go to 0 or to infinity."""
