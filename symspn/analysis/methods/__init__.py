"""The methods. Each says whether it can take a run and, if not, why; then it solves."""
