"""The discrete choices that a solver makes, kept so that nearby matrices can make the same ones.

Which method, which pivots, which neighbours and how many probes: none of these changes what an
answer is an estimate of, but each moves it within its error. Matrices that share them therefore
have answers that vary smoothly with their values, and are spared the work of choosing.
"""

from collections.abc import Callable, Hashable
from dataclasses import dataclass, field
from typing import Any, TypeVar

Decision = TypeVar("Decision")


@dataclass(frozen=True)
class Structure:
    """A record of choices, each under a key that the code which makes it knows.

    The matrix that began the record only writes to it, so its own answers never depend on what
    others have done. Those that follow it take what is there, and add what is missing. All
    processes make the same calls, so they have the same keys."""

    decisions: dict[Hashable, Any] = field(default_factory=dict)
    is_followed: bool = False

    def followed(self) -> "Structure":
        """The same record, as another matrix sees it."""
        return Structure(self.decisions, is_followed=True)

    def recall(self, key: Hashable) -> Any:
        """The choice to follow, or None if this matrix has to make its own."""
        return self.decisions.get(key) if self.is_followed else None

    def record(self, key: Hashable, decision: Any) -> None:
        """Replaces any earlier choice, for the matrices that come later."""
        self.decisions[key] = decision

    def keep(self, key: Hashable, decide: Callable[[], Decision]) -> Decision:
        """The choice to follow; or else that of `decide`, which is recorded if it is the first."""
        kept: Decision | None = self.recall(key)
        if kept is None:
            self.decisions.setdefault(key, kept := decide())
        return kept
