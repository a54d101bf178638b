"""From prepared quotes to a fit: tolerances, the pipeline, warm starts and the adjoint.

Start at ``pipeline``. The ``tolerances`` of the quotes give ``slice_targets`` for the local vol, whose prices
then give ``constraints`` for the chain. docs/method.md describes the whole.

The tuning constants are judgements: the note under each says what it trades off.
"""
