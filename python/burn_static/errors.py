"""The package's exceptions. An exception that your own model raises passes through unchanged."""


class Error(Exception):
    """The base of this package's exceptions."""


class CatalogError(Error, ValueError):
    """Items, IDs or attributes could not be read, or do not form a valid index."""


class IndexFileError(Error, OSError):
    """An index file could not be opened or saved."""


class QueryError(Error, ValueError):
    """A rule or an option of a search is not valid."""


class ModelError(Error):
    """A model could not be opened, or its logits do not suit the index."""


class ForkError(Error, RuntimeError):
    """This process was forked at a moment that leaves it unable to use the package."""


class ReadWarning(UserWarning):
    """A catalogue was read, but something in it looked wrong."""
