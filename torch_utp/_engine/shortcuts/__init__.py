"""The commonest calls on short series, term by term, without the descent to their operators.

A shortcut receives a call as it was made, and returns its finished result. For arguments that it
does not know it returns None, and the call goes to its rule. Terms keep what a stack of
coefficients would lose: known zeros, and what the directions of a driver share.
"""

from .. import rules  # noqa: F401  (a shortcut stands for the rule that is there before it)
from . import arithmetic, linear  # noqa: F401
