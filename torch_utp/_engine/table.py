"""The table of rules."""

from collections.abc import Callable, Iterable
from functools import cache
from typing import Any, TypeVar

import torch

from .._runtime import torch_private as private
from .._runtime.torch_private import OpOverload, OpOverloadPacket
from .levels import current
from .value import polynomials_in

Axes = int | list[int] | tuple[int, ...] | None
Rule = Callable[..., Any]
R = TypeVar("R", bound=Rule)

RULES: dict[Any, Rule] = {}
SHORTCUTS: dict[Any, tuple[Rule, OpOverload, Any, Rule | None]] = {}


class MissingRule(NotImplementedError):
    """An operator met a polynomial and has no rule."""


def register_rule(*operators: Any) -> Callable[[R], R]:
    """Make the decorated function the Taylor rule of `operators`, in place of any earlier one.

    An operator is one of `torch.ops` (all its overloads, or a single one), a
    `torch.library.custom_op`, a subclass of `autograd.Function`, or a function that honours
    `__torch_function__`. The rule receives the operator's arguments: a `Taylor` for each that
    varies, and the constants as they are. It returns the operator's results in the same way, and
    must not modify its arguments. A rule for an operator of `torch.ops` serves the function, the
    method and the in-place form alike.
    """
    if not operators:
        raise TypeError("register_rule needs an operator, as in @register_rule(torch.ops.aten.i0).")
    for operator in operators:
        is_class = isinstance(operator, type)
        if not (issubclass(operator, torch.autograd.Function) if is_class else callable(operator)):
            raise TypeError(
                f"register_rule cannot intercept {operator!r}. Pass an operator of torch.ops, a "
                "torch.library.custom_op, an autograd.Function, or a function with "
                "torch.overrides.wrap_torch_function."
            )

    def register(rule: R) -> R:
        for operator in operators:
            if isinstance(operator, torch.library.CustomOpDef):
                operator = private.overload_of_custom_op(operator)
            if isinstance(operator, OpOverloadPacket):
                for name in operator.overloads():
                    RULES.pop(getattr(operator, name), None)
            RULES[operator] = rule
        return rule

    return register


def aten(names: str) -> list[Any]:
    """The ATen operators with these names, such as "add sub div.Tensor"."""
    found = []
    for name in names.split():
        packet, _, overload = name.partition(".")
        try:
            operator = getattr(torch.ops.aten, packet)
            found.append(getattr(operator, overload) if overload else operator)
        except AttributeError:  # an operator that a later torch has dropped needs no rule
            if private.is_tested():
                raise
    return found


def rule_for(names: str) -> Callable[[R], R]:
    return register_rule(*aten(names))


def each_overload(names: str, make_rule: Callable[[OpOverload], Rule]) -> None:
    """Register `make_rule(op)` for each overload of the named operators that takes tensors."""
    for operator in aten(names):
        overloads = [operator]
        if isinstance(operator, OpOverloadPacket):
            overloads = [getattr(operator, name) for name in operator.overloads()]
        for op in overloads:
            if private.has_kernel(op.name()) and not private.schema(op).is_mutable:
                RULES[op] = make_rule(op)


@cache
def _packet_if_pure(operator: OpOverload) -> OpOverloadPacket | None:
    return None if private.schema(operator).is_mutable else operator.overloadpacket


def find_rule(operator: OpOverload) -> Rule | None:
    if (packet := _packet_if_pure(operator)) is None:
        return None
    return RULES.get(operator) or RULES.get(packet)


def add_shortcut(shortcut: Rule, op: OpOverload, functions: Iterable[Any]) -> None:
    """Have `shortcut` serve `functions`, for as long as `op` keeps its present rule."""
    for function in functions:
        SHORTCUTS[function] = shortcut, op, op.overloadpacket, find_rule(op)


def take_shortcut(function: Any, args: Any, kwargs: dict[str, Any]) -> Any:
    """The result of a call, or None if it must go to its rule."""
    entry = SHORTCUTS.get(function)
    if entry is None or not current.level.termwise:
        return None
    shortcut, op, packet, rule = entry
    is_valid = (RULES.get(op) or RULES.get(packet)) is rule
    return shortcut(function, args, kwargs) if is_valid else None


def missing_rule(operator: Any, case: str = "") -> MissingRule:
    name = getattr(operator, "overloadpacket", operator)
    if getattr(operator, "namespace", None) == "torch_utp":
        return MissingRule(
            f"The coefficients given to {name} are Taylor values themselves. On a Taylor value "
            "call torch_utp.linalg or torch.linalg."
        )
    return MissingRule(
        f"torch_utp has no Taylor rule for {name}{case and ' '}{case}. Write the step with other "
        "operators, or add a rule with torch_utp.register_rule."
    )


def unfollowed(what: Any, values: Any) -> NotImplementedError:
    """The error for a way that polynomials cannot take. Their `jet` then tries them lowered."""
    for x in polynomials_in(values):
        x._level.unfollowed = True
    return NotImplementedError(
        f"A Taylor value reached {what} where its coefficients cannot follow. A custom "
        "autograd.Function, TorchScript, torch.autograd.grad and torch.func work in the function "
        "that jet or a driver runs, but not in a rule or in a nested call through linear algebra, "
        "and the last two not under tie_safe at a tie. Nest torch_utp.derivative there."
    )


def count_coefficients(*values: Any) -> int:
    """The D of the polynomials among the arguments of a rule."""
    return next(x._cell.count for x in polynomials_in(values) if x._level is current.level)


def operator_names(operators: Iterable[Any]) -> list[str]:
    """The names of keys of the table, in alphabetical order."""
    names = set()
    for operator in operators:
        if isinstance(operator, (OpOverload, OpOverloadPacket)):
            names.add(str(getattr(operator, "overloadpacket", operator)))
        else:
            names.add(f"{operator.__module__}.{operator.__name__}")
    return sorted(names)
