"""Recordings in tables, as people and their programs save them.

``recording`` has the entry points. A file passes through these steps:

1. ``formats`` opens it as a `Table`: headings, and rows of text. ``text`` and ``workbook`` decode
   it. ``labelled``, ``tagged`` or ``layout`` find the rows, with ``header`` for the names and
   ``preamble`` for a stated time step. ``selection`` keeps the rows that the user chose.
2. ``columns`` finds the columns that the user means.
3. ``samples`` turns their ``rows`` into ``numbers`` and ``times``, and ``series`` notices if they
   mix several signals.

``cells`` says what a cell looks like, for all of these. Whatever is guessed draws a note, and a
doubt is an error that says how to settle it.
"""
