"""The methods of a Geography that put people, cases and districts on its mesh."""


class Inhabited:
    """The part of a Geography that deals with people."""
