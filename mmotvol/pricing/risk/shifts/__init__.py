"""A fitted model after a move in the spot, the vol, the rates or the date.

``shift`` says what moves, and ``carry`` what that does to the curves. ``shifter`` moves the smiles and finds
the local vol that follows them, which is all that a Greek needs. ``refit`` adds the moved quotes and a chain.
"""
