"""Small helpers that know nothing of finance: types, files, argument checks, times and pickling."""
