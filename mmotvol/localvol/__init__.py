"""The spline surface of the local vol, and its fit to prices through Dupire's equation.

``fit`` walks through the expiries. At each, ``slice_fit`` starts from a ``first_guess`` and minimises an
``objective``, which compares the prices of ``dupire`` with ``targets``. The result is a ``surface``.

The tuning constants are judgements: the note under each says what it trades off.
"""
