"""What compiled code reads and imports."""

import dis
from collections.abc import Iterator
from functools import lru_cache
from types import CodeType


def nested_code(code: CodeType) -> Iterator[CodeType]:
    yield code
    for constant in code.co_consts:
        if isinstance(constant, CodeType):
            yield from nested_code(constant)


def names_in(code: CodeType) -> list[str]:
    """Return the globals and attributes that the code mentions."""
    return sorted({name for nested in nested_code(code) for name in nested.co_names})


def string_constants(code: CodeType) -> list[str]:
    """Return the strings that the code uses, apart from its docstring."""
    return [
        step.argval
        for nested in nested_code(code)
        for step in _instructions(nested)
        if step.opcode in dis.hasconst and isinstance(step.argval, str)
    ]


def global_chains(code: CodeType) -> Iterator[tuple[str, ...]]:
    """Yield each global name that is read, with the attributes taken from it."""
    for nested in nested_code(code):
        chain: tuple[str, ...] = ()
        for instruction in _instructions(nested):
            if chain and instruction.opname in ("LOAD_ATTR", "LOAD_METHOD"):
                chain += (instruction.argval,)
            elif instruction.opname != "EXTENDED_ARG":
                if chain:
                    yield chain
                is_global = instruction.opname in ("LOAD_GLOBAL", "LOAD_NAME")
                chain = (instruction.argval,) if is_global else ()


def imports_of(code: CodeType) -> Iterator[tuple[str, int, tuple[str, ...]]]:
    """Yield the module, the relative level and the members of each import in the code."""
    for nested in nested_code(code):
        steps = [step for step in _instructions(nested) if step.opname != "EXTENDED_ARG"]
        for level, members, step in zip(steps, steps[1:], steps[2:], strict=False):
            if step.opname == "IMPORT_NAME":
                yield step.argval, level.argval, members.argval or ()


@lru_cache(maxsize=1024)
def _instructions(code: CodeType) -> list[dis.Instruction]:
    return list(dis.get_instructions(code))
