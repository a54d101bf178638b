"""From the quotes to their ``Clock``: more variance while the exchange is open, and a lump at an event.

``hours`` says when the exchange is open, and ``events`` reads the announcements. ``term_structure`` takes the
variance between expiries from the quotes, ``estimate`` finds the weights and the lumps that make it
smoothest, and ``build`` makes the clock of those.
"""
