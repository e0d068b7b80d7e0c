"""Public data sets, each with its credit and licence.

They are downloaded on first use, verified and cached, which needs the ``datasets`` extra. Set
``SEQZOO_DATA`` to a folder that holds the files to read them from there instead.
"""

from seqzoo.data.examples import Example, ancona, austen, biofam, flowsom

__all__ = ["Example", "ancona", "austen", "biofam", "flowsom"]
