"""The compiled solve of each row's hedge. ``grouped`` solves nearly all rows, and ``bracketed`` the rest.

A level is exp(node), and r = target level / source level - 1 is a transition's return.
"""
