from symspn.errors import UnsolvableError
def long_run_means(*a): raise UnsolvableError("none")
