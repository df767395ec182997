"""Pieces of data behind one interface, whether they are in this process or on a cluster."""

from abc import ABC, abstractmethod
from collections.abc import Callable
from typing import Any, Generic, TypeVar

Piece = TypeVar("Piece")
Given = TypeVar("Given", covariant=True)
Made = TypeVar("Made")


class Partitions(ABC, Generic[Given]):
    """Each method calls function(piece, *args) on every piece, where that piece lives."""

    @abstractmethod
    def derive(self, function: Callable[..., Made], *args: Any) -> "Partitions[Made]":
        """Keeps the results beside their pieces."""

    @abstractmethod
    def gather(self, function: Callable[..., Made], *args: Any) -> list[Made]:
        """Returns the results."""

    @abstractmethod
    def frame(self, function: Callable[..., Any], *args: Any) -> Any:
        """Joins the results, which are frames."""

    @abstractmethod
    def add(self, method: str, *args: Any) -> Any:
        """Sums the results of the pieces' own method."""


class Local(Partitions[Piece]):
    """One piece, in this process."""

    def __init__(self, content: Piece) -> None:
        self.content = content

    def derive(self, function: Callable[..., Made], *args: Any) -> "Local[Made]":
        return Local(function(self.content, *args))

    def gather(self, function: Callable[..., Made], *args: Any) -> list[Made]:
        return [function(self.content, *args)]

    def frame(self, function: Callable[..., Any], *args: Any) -> Any:
        return function(self.content, *args)

    def add(self, method: str, *args: Any) -> Any:
        return getattr(self.content, method)(*args)
