"""The factor's dynamics: ``process`` is what is asked of one, and ``heston`` and ``bergomi`` answer."""
